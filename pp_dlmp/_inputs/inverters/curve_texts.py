"""One curve as the text of a cell, which is a grid code's name or points, and its checks."""

import re
from functools import lru_cache
from typing import Any

import numpy as np

from .grid_codes import CODES, KNOWN, Points, code_named

_EXAMPLES = {
    "volt_var": "(vm_pu, Q), such as [(1.03, 0), (1.07, -0.44)]",
    "volt_watt": "(vm_pu, the most P), such as [(1.06, 1), (1.1, 0.2)]",
    "power_factor": "(P, cos phi), such as [(0.5, 1), (1, -0.9)]",
}
_AS_SHARES = "Give shares of the rating, such as 0.44 for 44%"
_MOST = 2.0  # in pu; OpenDSS's curves often end there


class BadCurve(ValueError):
    """Its arguments are the problem and the remedy."""


def text_of(kind: str, curve: Any) -> str:
    """Return what is stored for a name, for points, or for points that are text already."""
    read = read_text(kind, curve) if isinstance(curve, str) else checked_points(kind, curve)
    return read if isinstance(read, str) else "; ".join(f"{x:.12g} {y:.12g}" for x, y in read)


@lru_cache(maxsize=4096)
def read_text(kind: str, text: str) -> str | Points:
    """Return a grid code's name, or the points. Semicolons or brackets part the points."""
    if code := code_named(text):
        if kind not in CODES[code]:
            remedy = f"Give points, or use its {' or '.join(CODES[code])}"
            raise BadCurve(f"{code} has no default {kind} curve", remedy)
        return code
    if text.strip()[:1].isalpha():
        raise BadCurve(f"{text!r} is no known grid code", f"Give points, or one of {KNOWN}")
    points = filter(None, (part.strip(" ,\t\r\n") for part in re.split(r"[;\[\]()]", text)))
    pairs = [re.split(r"\s*,\s+|\s+,?" if " " in point else ",", point) for point in points]
    # A comma that is left is a decimal mark.
    return checked_points(kind, [[word.replace(",", ".") for word in pair] for pair in pairs])


def checked_points(kind: str, curve: Any) -> Points:
    try:
        points = np.array(curve, float)
    except (TypeError, ValueError):
        points = np.zeros(0)
    if points.ndim != 2 or points.shape[1] != 2 or not len(points):
        remedy = f"Give a grid code's name, or points {_EXAMPLES[kind]}"
        raise BadCurve("is no list of points with two numbers each", remedy)
    (x, y), of_voltage = points.T, kind != "power_factor"
    if not np.isfinite(points).all():
        raise BadCurve("has a point that is missing or infinite", "Give finite numbers")
    for wrong, problem, remedy in (
        (
            of_voltage and (x < 0) | (x > _MOST),
            "has a voltage that is not in pu",
            "Divide volts by the nominal voltage, and percent by 100",
        ),
        (np.abs(x) > _MOST, "has a power far above the rating", _AS_SHARES),
        (
            np.diff(x) <= 0,
            f"its {'voltages' if of_voltage else 'powers'} do not rise",
            "Sort the points, and give a step as a steep slope",
        ),
        (kind == "volt_var" and np.abs(y) > 1, "has a Q above the rating", _AS_SHARES),
        (kind == "volt_watt" and y > _MOST, "has a power far above the rating", _AS_SHARES),
        (kind == "volt_watt" and y < 0, "has a negative power", "Give 0 to stop the infeed"),
        (
            not of_voltage and (y == 0) | (np.abs(y) > 1),
            "has a cos phi that is 0, or beyond 1",
            "Give one such as 0.9, or -0.9 to absorb reactive power",
        ),
    ):
        if np.any(wrong):
            raise BadCurve(problem, remedy)
    return tuple(zip(x.tolist(), y.tolist(), strict=True))
