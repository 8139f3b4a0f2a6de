"""The matrix-F and Wishart laws: PyMC distributions, random draws and moments."""
