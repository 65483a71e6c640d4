"""Arithmetic on arrays whose last axis is the device.

Links are (K, D), vectors (3, D), and symmetric matrices (6, D): xx, yy, zz, xy, xz and yz.
NumPy's inner loops then run over the devices, which is several times as fast as over a dozen
links. Only element-wise operations and sums in a fixed order are used, so a device's result is the
same to the last bit in any batch, even in float32.
"""

import numpy as np

from positioning.core.arrays import Floats

# So many devices' rows stay in the cache while they are read across.
_BLOCK = 1000
_PACKED = [0, 4, 8, 1, 2, 5]
_FULL = np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]])


def columns(rows: np.ndarray) -> Floats:
    """(D, …) as contiguous (…, D) float32."""
    moved = rows.transpose(*range(1, rows.ndim), 0)
    copy = np.empty(moved.shape, np.float32)
    for start in range(0, len(rows), _BLOCK):
        copy[..., start : start + _BLOCK] = moved[..., start : start + _BLOCK]
    return copy


def total(values: Floats) -> Floats:
    """The sum over the axis before the devices', in order. Trailing zeros change nothing."""
    if values.shape[-1] == 1:  # NumPy would sum a lone device's values pairwise
        return values.cumsum(axis=-2)[..., -1, :]
    return np.asarray(np.ascontiguousarray(values).sum(axis=-2))


def dot(weight: Floats, values: Floats) -> Floats:
    """`total(weight * values)`, of two contiguous (K, D) arrays."""
    if values.shape[1] == 1:  # einsum would take a lone device's links in another order
        return dot(weight.repeat(2, axis=1), values.repeat(2, axis=1))[:1]
    return np.asarray(np.einsum("kd,kd->d", weight, values))


def outer(left: Floats, right: Floats) -> Floats:
    """The symmetric matrix left · rightᵀ, of vectors that are parallel."""
    matrix = np.empty((6, left.shape[1]))
    np.multiply(left, right, out=matrix[:3])
    np.multiply(left[0], right[1:], out=matrix[3:5])
    np.multiply(left[1], right[2], out=matrix[5])
    return matrix


def pack(matrices: Floats) -> Floats:
    return np.asarray(matrices.reshape(-1, 9).T[_PACKED])


def unpack(matrix: Floats) -> Floats:
    """As (D, 3, 3)."""
    return np.asarray(matrix[_FULL].transpose(2, 0, 1))


def times(matrix: Floats, vector: Floats) -> Floats:
    (xx, yy, zz, xy, xz, yz), (x, y, z) = matrix, vector
    return np.array([xx * x + xy * y + xz * z, xy * x + yy * y + yz * z, xz * x + yz * y + zz * z])


def inverse(matrix: Floats) -> Floats:
    """By cofactors."""
    xx, yy, zz, xy, xz, yz = matrix
    cofactors = np.empty_like(matrix)
    np.subtract(yy * zz, yz * yz, out=cofactors[0])
    np.subtract(xx * zz, xz * xz, out=cofactors[1])
    np.subtract(xx * yy, xy * xy, out=cofactors[2])
    np.subtract(xz * yz, xy * zz, out=cofactors[3])
    np.subtract(xy * yz, xz * yy, out=cofactors[4])
    np.subtract(xy * xz, xx * yz, out=cofactors[5])
    cofactors *= 1 / (xx * cofactors[0] + xy * cofactors[3] + xz * cofactors[4])
    return cofactors
