"""From a DataFrame that the user has loaded to rows of text, as if it had been saved."""

import datetime as dt
from numbers import Real

import pandas as pd

from .cells import StoredNumber
from .packed_rows import Rows


def frame_rows(data: pd.DataFrame | pd.Series) -> tuple[Rows, int, dt.tzinfo | None]:
    """The header as row 1 and the data, the number of index columns, and the zone of the times."""
    if isinstance(data, pd.Series):
        data = data.to_frame("value" if data.name is None else data.name)
    levels = (data.index.get_level_values(level) for level in range(data.index.nlevels))
    # Whole numbers without a name only count the rows.
    index = [level for level in levels if level.name is not None or level.dtype.kind not in "iu"]
    columns = [*index, *(values for _, values in data.items())]
    header = [_header(series.name) for series in columns]
    cells = zip(*(map(_text, series.tolist()) for series in columns), strict=True)
    zones = (series.dtype.tz for series in columns if isinstance(series.dtype, pd.DatetimeTZDtype))
    return {1: header} | dict(enumerate(map(list, cells), 2)), len(index), next(zones, None)


def _header(name: object) -> str:
    parts = map(_text, name if isinstance(name, tuple) else [name])
    return " ".join(part for part in parts if part and not part.startswith("Unnamed: "))


def _text(value: object) -> str:
    if value is None or value is pd.NA or value != value:
        return ""
    if isinstance(value, Real) and not isinstance(value, bool):
        return StoredNumber(str(value).removesuffix(".0"))
    if isinstance(value, dt.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return str(value.start_time if isinstance(value, pd.Period) else value).strip()
