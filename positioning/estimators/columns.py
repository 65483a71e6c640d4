"""Arithmetic on arrays whose last axis is the device: (K, D) links and (3, 3, D) matrices.

NumPy's inner loops then run over the devices, which is several times as fast as over a dozen
links. Only element-wise operations and sums in a fixed order are used, so a device's result is the
same to the last bit in any batch, even in float32.
"""

import numpy as np

from positioning.core.arrays import Floats


def columns(rows: np.ndarray) -> Floats:
    """(D, K) as contiguous (K, D) float32."""
    return rows.T.astype(np.float32, order="C")


def total(values: Floats) -> Floats:
    """The sum over the axis before the devices', in order. Trailing zeros change nothing."""
    if values.shape[-1] == 1:  # NumPy would sum a lone device's values pairwise
        return values.cumsum(axis=-2)[..., -1, :]
    return np.asarray(np.ascontiguousarray(values).sum(axis=-2))


def times(matrix: Floats, vector: Floats) -> Floats:
    return total(matrix * vector)


def diagonal(values: Floats) -> Floats:
    return np.eye(len(values))[..., None] * values


def inverse(matrix: Floats) -> Floats:
    """Of symmetric 3 × 3 matrices, by cofactors."""
    (a, b, c), (_, d, e), (_, _, f) = matrix
    xx, xy, xz, yz = d * f - e * e, c * e - b * f, b * e - c * d, b * c - a * e
    cofactors = np.array([[xx, xy, xz], [xy, a * f - c * c, yz], [xz, yz, a * d - b * b]])
    return np.asarray(cofactors / (a * xx + b * xy + c * xz))
