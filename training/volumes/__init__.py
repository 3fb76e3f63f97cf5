"""The recipe of learned-diffusion-3d."""
