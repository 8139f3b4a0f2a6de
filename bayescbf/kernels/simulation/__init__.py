"""Kernels for simulated paths, with eight paths to a vector."""
