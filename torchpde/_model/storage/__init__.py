"""Model files, and the weights that ship in the package."""
