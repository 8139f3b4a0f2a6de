"""The distributions of a matrix given its mean: for PyMC, with random draws and moments."""
