"""The logarithm of the Bessel function K at whole and half orders, without overflow."""

import numpy as np


def log_bessel_k(order: float, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find ln K and its gradient for a vector z above 0.001, in NumPy or in Numba.

    It climbs from order 0 or 1/2 on the ratios K(v + 1) / K(v), which is the stable direction.
    """
    if order % 1:
        value = np.sqrt(np.pi / 2 / z)
        ratio = 1 + 1 / z
    else:  # The integrals of exp(z) K(0) and exp(z) K(1), by the trapezoid rule in arsinh(20 s).
        value = np.zeros_like(z)
        ratio = np.zeros_like(z)
        for node in range(38):
            square = (np.sinh(0.15 * node) / 20) ** 2
            weight = np.exp(-square) * np.cosh(0.15 * node) * (0.015 if node else 0.0075)
            term = weight / np.sqrt(square + 2 * z)
            value += term
            ratio += square * term
        ratio = 1 + ratio / (z * value)
    logarithm = -z
    inverse = 2 / z
    for step in range(1, int(order) + 1):
        value *= ratio
        ratio = 1 / ratio + (order % 1 + step) * inverse
        if step % 32 == 0:
            logarithm += np.log(value)
            value[:] = 1.0
    return logarithm + np.log(value), order / z - ratio
