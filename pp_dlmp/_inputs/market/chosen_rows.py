"""The rows of a table that a user means."""

from typing import Any

import numpy as np
import pandas as pd

from ..tables.cells import names_of
from ..tables.findings import input_error


def chosen_rows(rows: pd.DataFrame, table: str, index: Any) -> list[int]:
    """`index` has indices, names or a mask. None means all rows."""
    chosen = list(rows.index if index is None else np.atleast_1d(np.asarray(index, object)))
    if chosen and all(isinstance(row, bool | np.bool_) for row in chosen):
        labels = index.index if isinstance(index, pd.Series) else rows.index
        if len(chosen) != len(labels):
            problem = f"has {len(rows)} rows, but the mask has {len(chosen)}"
            raise input_error(table, "", [], problem, "Give True or False for each row")
        chosen = list(labels[np.array(chosen, bool)])
    if not chosen:
        raise input_error(table, "", [], "no row is chosen", "Choose at least one")
    names = names_of(rows)
    given = [row for row in chosen if isinstance(row, str)]
    if (is_shared := names.isin(given) & names.duplicated(keep=False)).any():
        raise input_error(table, "name", rows.index[is_shared], "is not unique", "Give indices")
    by_name = dict(zip(names, rows.index, strict=True))
    chosen = [by_name.get(row, row) if isinstance(row, str) else row for row in chosen]
    is_unknown = [isinstance(row, bool | np.bool_) or row not in rows.index for row in chosen]
    if any(is_unknown):
        wrong, remedy = pd.Index(chosen, object)[is_unknown].unique(), "Give indices or names"
        raise input_error(table, "", wrong, "there is no such row", f"{remedy} of net.{table}")
    return [int(row) for row in dict.fromkeys(chosen)]
