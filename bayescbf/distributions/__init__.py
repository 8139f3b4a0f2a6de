"""The laws of a matrix given its mean: PyMC distributions, random draws and moments."""
