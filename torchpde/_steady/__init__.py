"""The steady state of a linear diffusion, by conjugate gradients, with an implicit gradient."""
