"""The checks that every method makes of its input and its parameters."""

from collections.abc import Callable
from dataclasses import fields
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from positioning.core.arrays import Floats
from positioning.core.errors import InputError

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

# Wide enough for any use, and narrow enough that no product of parameters overflows.
SMALLEST_PARAMETER = 1e-15
LARGEST_PARAMETER = 1e12

# Called with the share of the work that is done.
Progress = Callable[[float], None]


def no_progress(share: float) -> None:
    pass


def checked_values(values: ArrayLike, name: str) -> Floats:
    try:
        array = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a list of numbers") from None
    if array.ndim != 1:
        raise InputError(f"{name} must be a flat list of numbers, not of shape {array.shape}")
    if len(bad := np.flatnonzero(~np.isfinite(array))):
        raise InputError(f"{name}[{bad[0]}] is {array[bad[0]]}; leave such readings out")
    return array


def checked_series(time_s: ArrayLike, rssi_dbm: ArrayLike) -> tuple[Floats, Floats]:
    """One link's readings, which are in order of time. Times may repeat."""
    time, rssi = checked_values(time_s, "time_s"), checked_values(rssi_dbm, "rssi_dbm")
    if len(time) != len(rssi):
        raise InputError(f"there are {len(time):,} times but {len(rssi):,} strengths")
    if len(back := np.flatnonzero(np.diff(time) < 0)):
        raise InputError(f"time_s[{back[0] + 1}] is before the one above it; sort the readings")
    return time, rssi


def gaps_s(time_s: Floats) -> Floats:
    """The time since the previous reading; infinite for the first."""
    return np.diff(time_s, prepend=-np.inf)


def check_parameters(
    method: "DataclassInstance",
    *,
    positive: tuple[str, ...] = (),
    largest: float = LARGEST_PARAMETER,
) -> None:
    """Every number among the fields is finite and not negative; those named are above 0."""
    for field in fields(method):
        value = getattr(method, field.name)
        if field.type not in (float, int):
            continue
        least = SMALLEST_PARAMETER if field.name in positive else 0
        if not least <= value <= largest:
            raise InputError(f"{field.name} must be from {least:g} to {largest:g}, not {value}")
