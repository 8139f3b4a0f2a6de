"""Numba kernels, and the compilation of graphs."""
