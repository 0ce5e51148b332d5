"""Giving limits to a net that has none."""

import numpy as np
import pandas as pd

from ..._errors import InputError, warn
from ..._types import Array, Net
from ..series.profiles import accept_cells, remove_profiles
from ..tables.cells import SWITCHED_TABLES, check_format, need_format, numbers, set_cells
from ..tables.reader import Column, Reader

# What pandapower itself writes into cells that were never given.
_UNSET = {"min_vm_pu": 0.0, "max_vm_pu": 2.0, "max_loading_percent": 0.0}
_DEFAULTS = {"min_vm_pu": 0.9, "max_vm_pu": 1.1, "max_loading_percent": 100.0}


def set_limits(
    net: Net,
    min_vm_pu: float | None = 0.9,
    max_vm_pu: float | None = 1.1,
    max_loading_percent: float | None = 100.0,
    *,
    overwrite: bool = False,
) -> None:
    """Give a voltage band to every bus, and a loading limit to every rated branch and switch.

    Args:
        net: The pandapower net, which is changed in place.
        min_vm_pu: The lowest voltage in pu. None leaves the column as it is.
        max_vm_pu: The highest voltage in pu. None leaves the column as it is.
        max_loading_percent: The highest loading in percent. None leaves the column as it is.
        overwrite: Whether to replace the limits that the net already has, and remove their
            profiles. By default only missing limits are filled in.

    Example:
        >>> set_limits(net, 0.9, 1.1, max_loading_percent=100)  # doctest: +SKIP
    """
    check_format(net)
    wanted = [("bus", "min_vm_pu", min_vm_pu), ("bus", "max_vm_pu", max_vm_pu)]
    wanted += [
        (t, "max_loading_percent", max_loading_percent)
        for t in ("line", "trafo", "trafo3w", "switch")
    ]
    for _, column, value in wanted:
        _check_number(column, value)
    for table, column, value in wanted:
        rows = net[table]
        is_rated = numbers(rows, "in_ka") > 0 if table == "switch" else np.True_
        if value is not None and is_rated.any():
            present = rows.get(column, pd.Series(np.nan, rows.index))
            present = present[np.broadcast_to(is_rated, len(rows))]
            unset = present.isna() | (present == _UNSET[column]) | overwrite
            if value != _DEFAULTS[column] and not unset.any() and (present != value).any():
                warn(
                    f"{table}.{column}: every row keeps the limit that it has. Give "
                    "overwrite=True to replace it."
                )
            set_cells(rows, present.index[unset], column, float(value), float)
            accept_cells(rows, column, present.index[unset])
            if overwrite:
                remove_profiles(net, table, column, rows.index)
            if table == "switch":
                need_format(net, 3)


def switch_loading_limits(reader: Reader, index: pd.Index) -> Array:
    """Return steps x switches. One with no limit of its own has that of its line or transformer."""
    column, rows = Column("max_loading_percent", default=np.inf, at_least=0), reader.net.switch
    percent, rows = reader.series("switch", column, index).copy(), rows.loc[index]
    for kind, table in SWITCHED_TABLES.items():
        if kind != "b" and (is_on := (rows["et"] == kind).to_numpy()).any():
            theirs = reader.peek(table, column.name, pd.Index(rows["element"][is_on]))
            inherits = np.isinf(percent[:, is_on]) & (theirs > 0)
            percent[:, is_on] = np.where(inherits, theirs, percent[:, is_on])
    return percent


def _check_number(column: str, value: float | None) -> None:
    try:
        float(0 if value is None else value)
    except (TypeError, ValueError):
        raise InputError(
            f"{column} must be one number, or None. To give each row its own limit, write the "
            f"column {column} of the net's table."
        ) from None
