"""The RSSI filters in FilterPy, with the matrices and defaults as the source texts print them."""

import numpy as np
from filterpy.kalman import KalmanFilter


def _gm(tau):
    return [[np.exp(-0.01 * tau)]], [[100 * (1 - np.exp(-0.02 * tau))]]


def _gmrb(tau):
    return np.diag([1, np.exp(-0.1 * tau)]), np.diag([0.25, 1 - np.exp(-0.2 * tau)])


def _igm(tau):
    variance, beta = 0.04, 0.1
    once, twice = 1 - np.exp(-beta * tau), 1 - np.exp(-2 * beta * tau)
    q00 = 2 * variance / beta * (tau - 2 / beta * once + twice / (2 * beta))
    q01 = 2 * variance * (once / beta - twice / (2 * beta))
    return [[1, once / beta], [0, 1 - once]], [[q00, q01], [q01, variance * twice]]


def _rate(tau):
    return [[1, min(tau, 1.5)], [0, 1]], 0.001 * np.eye(2)


_MODELS = {
    "gm": (_gm, [1], 5, 25),
    "gmrb": (_gmrb, [1, 1], 5, 25),
    "igm": (_igm, [1, 0], 1, 25),
    "rate": (_rate, [1, 0], 100, 0.1),
}


def filterpy_smooth(name, time, rssi, counts=None):
    """H x and H P Hᵀ after each reading. `counts` makes each the mean of so many."""
    matrices, h, p0, r = _MODELS[name]
    h = np.array(h, float)
    kalman = KalmanFilter(len(h), 1)
    kalman.H, kalman.P = h[None], p0 * np.eye(len(h))
    kalman.x = np.eye(len(h))[:, :1] * rssi[0]
    rows = [(rssi[0], h @ kalman.P @ h)]
    for i in range(1, len(time)):
        kalman.F, kalman.Q = map(np.array, matrices(time[i] - time[i - 1]))
        kalman.predict()
        kalman.update(rssi[i], R=float(r if counts is None else r / counts[i]))
        rows.append((h @ kalman.x.ravel(), h @ kalman.P @ h))
    return np.array(rows).T
