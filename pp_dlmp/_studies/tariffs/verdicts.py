"""A plain sentence on what a scheme breaks, when and how far."""

from typing import Any

import numpy as np
import pandas as pd

from ..._inputs.tables.findings import counted

_NOUNS = {
    "trafo": "Transformer",
    "trafo3w": "Three-winding transformer",
    "ext_grid": "Grid connection",
    "gen": "Generator",
}
_UNITS = {"percent": ("%", 0), "pu": (" pu", 3), "mw": (" MW", 3)}  # with the usual decimals


def verdict(figures: pd.Series, broken: pd.DataFrame, has_limits: bool) -> str:
    """Name the worst breach of each column's limits, by its share of the limit."""
    if np.isnan(figures["welfare"]):
        return "The grid cannot carry what the customers plan: there is no power flow."
    share = broken["change"].abs() / broken["limit"].abs().clip(lower=1e-9)
    ranked = broken.loc[share.sort_values(ascending=False, kind="stable").index]
    worst = ranked.drop_duplicates("column")
    unchecked = (
        "No limit was checked. The loading reaches {max_loading_percent:.0f}%, and the voltages go "
        "from {min_vm_pu:.3f} to {max_vm_pu:.3f} pu."
    )
    sentences = [_breach(row) for row in worst.to_dict("records")]
    sentences = sentences or [
        "It keeps every limit." if has_limits else unchecked.format_map(figures)
    ]
    limits = len(broken.drop_duplicates(["table", "column", "element"]))
    if more := limits - len(worst):
        sentences.append(f"It breaks {counted(more, 'other limit')} too.")
    if (mwh := figures["unserved_mwh"]) > 0:
        energy = f"{1e3 * mwh:.3g} kWh" if mwh < 0.9995 else f"{mwh:,.1f} MWh"
        sentences.append(f"It leaves {energy} of demand unserved.")
    return " ".join(sentences)


def _breach(row: dict[Any, Any]) -> str:
    table, column, value, limit = (row[name] for name in ("table", "column", "value", "limit"))
    unit, decimals = _UNITS.get(column.rpartition("_")[2], ("", 3))
    while decimals < 8 and abs(value - limit) < 10.0**-decimals:  # lest they look the same
        decimals += 1
    verb = "falls to" if column.startswith("min_") else "reaches"
    if "unbalance" in column:
        verb, decimals = "reaches an unbalance of", max(decimals, 1)
    phase = f" on phase {row['phase']}" if row.get("phase") else ""
    return (
        f"{_NOUNS.get(table, table.capitalize())} {row['element']} {verb} "
        f"{value:.{decimals}f}{unit}{phase} at {row['when']}. Its limit is {limit:g}{unit}."
    )
