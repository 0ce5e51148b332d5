"""Data as the page carries them: deflated, and written in base64. core.js undoes both."""

import base64
import json
import zlib
from typing import Any

import numpy as np

from .._types import Array

_MISSING = -(2**31)


def packed(content: bytes) -> str:
    return base64.b64encode(zlib.compress(content)).decode()


def packed_json(content: Any) -> str:
    return packed(json.dumps(content, separators=(",", ":"), allow_nan=False).encode())


def packed_array(values: Array, resolution: float) -> dict[str, Any]:
    """Neighbours are alike, so their differences deflate well, the more so byte plane by plane."""
    is_known = np.isfinite(values)
    known = np.where(is_known, values, 0.0)
    resolution = max(resolution, float(np.abs(known).max(initial=0)) / 2**30)
    counts = np.where(is_known, np.round(known / resolution), _MISSING).astype("<i4").ravel()
    changes = np.diff(counts, prepend=np.int32(0)).astype("<i4")
    planes = changes.view(np.uint8).reshape(-1, 4).T
    return {"resolution": resolution, "width": values.shape[1], "data": packed(planes.tobytes())}
