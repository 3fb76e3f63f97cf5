"""The recipe of `nonlocal-diffusion`."""
