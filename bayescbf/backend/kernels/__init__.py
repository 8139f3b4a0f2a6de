"""Numba loops and the PyTensor Ops that carry them: arrays in, arrays out."""
