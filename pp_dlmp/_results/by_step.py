"""Joining the long tables of several clearings, such as the vehicles' schedules."""

import pandas as pd


def followed(rows: pd.DataFrame, start: int, stop: int) -> pd.DataFrame:
    """Return the rows of the steps that were carried out. One without a step gets the first."""
    step = rows["step"].astype("Int64").fillna(start).astype(int)
    return rows.assign(step=step)[(step >= start) & (step < stop)]


def in_sequence(parts: list[tuple[int, pd.DataFrame]]) -> pd.DataFrame:
    """Join tables that each come with the step from which they count."""
    tables = [rows.assign(step=rows["step"] + first) for first, rows in parts]
    filled = [rows for rows in tables if len(rows)] or tables[:1] or [pd.DataFrame()]
    return pd.concat(filled, ignore_index=True).fillna({"unmet_mwh": 0.0})
