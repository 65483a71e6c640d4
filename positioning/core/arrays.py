"""Names for the array types in use, and the few array helpers that several packages need."""

from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]
Objects = NDArray[np.object_]
Records = NDArray[np.void]
Selection = Ints | Bools | slice


def objects(items: Collection[object]) -> Objects:
    """A flat array of Python objects, even if they are tuples."""
    return np.fromiter(items, dtype=object, count=len(items))


def run_starts(*keys: NDArray[Any]) -> Ints:
    """Where each run of equal rows begins, in columns that are sorted together."""
    changed = np.zeros(len(keys[0]), dtype=bool)
    changed[:1] = True
    for key in keys:
        changed[1:] |= key[1:] != key[:-1]
    return np.flatnonzero(changed)


def run_index(starts: Ints, length: int) -> Ints:
    """The number of the run that each of `length` rows belongs to."""
    return np.repeat(np.arange(len(starts)), np.diff(starts, append=length))
