"""The Kalman filter's two steps, for a state of two numbers of which the first is measured.

They are plain arithmetic, so the same lines step one link on floats and many links on arrays.
"""

from typing import TypeVar

from positioning.core.arrays import Floats

N = TypeVar("N", float, Floats)

State = tuple[N, N, N, N, N]  # x₀, x₁, P₀₀, P₀₁, P₁₁
Motion = tuple[N, N, N, N, N, N]  # F₀₀, F₀₁, F₁₁, Q₀₀, Q₀₁, Q₁₁; F₁₀ is 0


def predict(state: State[N], motion: Motion[N]) -> State[N]:
    """x = F x,  P = F P Fᵀ + Q"""
    x0, x1, p00, p01, p11 = state
    f00, f01, f11, q00, q01, q11 = motion
    fp01 = f00 * p01 + f01 * p11
    return (
        f00 * x0 + f01 * x1,
        f11 * x1,
        f00 * (f00 * p00 + f01 * p01) + f01 * fp01 + q00,
        f11 * fp01 + q01,
        f11 * f11 * p11 + q11,
    )


def correct(state: State[N], z: N, r: N) -> State[N]:
    """K = P Hᵀ / (H P Hᵀ + R),  x += K (z − H x),  P = (I − K H) P,  with H = [1 0]"""
    x0, x1, p00, p01, p11 = state
    k0, k1 = p00 / (p00 + r), p01 / (p00 + r)
    # (1 − K₀) P₀₀ is K₀ R, which loses nothing when K₀ is nearly 1.
    return x0 + k0 * (z - x0), x1 + k1 * (z - x0), k0 * r, k1 * r, p11 - k1 * p01
