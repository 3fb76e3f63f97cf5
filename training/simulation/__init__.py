"""Simulated pictures and their noise, from which the denoisers and the noise estimate learn."""
