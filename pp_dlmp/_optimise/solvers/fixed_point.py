"""Fixed points of many columns at once."""

from collections.abc import Callable

import numpy as np

from ..._types import Array

_MOST_ITERATIONS = 100


def aitken(residual_of: Callable[[Array], Array], x: Array, accuracy: float) -> tuple[Array, Array]:
    """Return an x at which f(x) - x is zero, and mark the columns that did not converge.

    x += w r, with Aitken's relaxation w = -w' r'.(r - r') / |r - r'|² for the residuals r and the
    values marked ' before them (Irons and Tuck, 1969). Steep inverter curves converge with it too.
    """
    weight, before = np.full(x.shape[1], 0.5), None
    for _ in range(_MOST_ITERATIONS):
        residual = np.nan_to_num(residual_of(x))
        if not (is_open := np.abs(residual).max(axis=0, initial=0) > accuracy).any():
            break
        if before is not None:
            change = residual - before
            along, length = ((a.conj() * change).real.sum(axis=0) for a in (before, change))
            weight = np.clip(-weight * along / length.clip(1e-30), 0.02, 1.0)
        x, before = x + weight * residual, residual
    return x, is_open
