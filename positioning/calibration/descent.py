"""The minimiser that the fits share."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import Bounds, minimize

from positioning.core.arrays import Floats

_MOST_STEPS = 400


def descend(
    cost: Callable[[Floats], tuple[float, Floats]],
    start: Floats,
    tolerance: float,
    bounds: Bounds | None = None,
) -> tuple[Floats, bool]:
    """L-BFGS on a cost that also gives its gradient. Returns the minimum, and if it settled."""
    result = minimize(
        cost,
        np.asarray(start, np.float64),
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        options={"ftol": tolerance, "maxiter": _MOST_STEPS},
    )
    return result.x, result.nit < _MOST_STEPS
