"""Graphs as fast functions. All use of private parts of PyTensor, Numba and nutpie is here."""
