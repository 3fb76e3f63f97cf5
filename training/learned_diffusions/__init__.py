"""The recipe of the learned diffusions for images."""
