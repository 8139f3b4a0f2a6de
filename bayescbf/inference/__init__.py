"""Estimation for any family: MAP, the Laplace approximation and NUTS."""
