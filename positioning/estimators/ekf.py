"""An iterated extended Kalman filter on levels in dB."""

import numpy as np

from positioning.core.arrays import Records
from positioning.estimators.base import Epoch, Fixes
from positioning.site.geometry import Geometry
from positioning.site.model import Site


class Ekf:
    signature = "ekf 0"
    dtype = np.dtype([("x", "<f8", (3,)), ("p", "<f8", (3, 3)), ("power", "<f8"), ("n", "<f8")])

    def __init__(self, site: Site) -> None:
        self._geometry = Geometry.of(site)

    def step(self, state: Records, epoch: Epoch) -> Fixes:
        anchors = self._geometry.anchors[epoch.anchor]
        recent = epoch.age_s <= 6
        weight = recent * 10 ** (epoch.level_db / 10)
        centroid = (weight[..., None] * anchors).sum(1) / weight.sum(1)[:, None]
        centroid[:, 2] = epoch.height
        slope = 10 * epoch.exponent / np.log(10)
        loss = slope / 2 * np.log(((centroid[:, None] - anchors) ** 2).sum(2) + 1)
        new = (state["n"] == 0) | np.isinf(epoch.dt_s)
        state["n"] = np.minimum(state["n"] + 1, 60)
        implied = (recent * (epoch.level_db + loss)).sum(1) / recent.sum(1)
        state["power"] += (implied - state["power"]) / state["n"]
        x = np.where(new[:, None], centroid, state["x"])
        x[:, 2] = epoch.height
        p = state["p"] + np.minimum(epoch.dt_s, 60)[:, None, None] * np.diag([0.8, 0.8, 0])
        p[new] = np.diag([9, 9, 0.1])
        offset = x[:, None] - anchors
        square = (offset**2).sum(2) + 1
        h = -(slope / square)[..., None] * offset
        residual = epoch.level_db - state["power"][:, None] + slope / 2 * np.log(square)
        weighted = (h * (epoch.heard / 49)[..., None]).transpose(0, 2, 1)
        state["p"] = p = np.linalg.inv(np.linalg.inv(p) + weighted @ h)
        x += (p @ weighted @ residual[..., None])[..., 0]
        state["x"] = x = np.clip(x, self._geometry.low, self._geometry.high)
        return Fixes(x, p + np.diag([1, 1, 0]), epoch.heard)
