"""The recipe of the network that measures noise."""
