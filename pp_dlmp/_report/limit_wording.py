"""Limits in the reader's words, in place of the columns that hold them."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from ..plot._units import Units

_QUANTITIES = {
    "loading_percent": ("loading", "%"),
    "unbalance_percent": ("unbalance", "%"),
    "vm_pu": ("voltage", "pu"),
    "p_mw": ("power", "MW"),
    "q_mvar": ("reactive power", "Mvar"),
    "sn_mva": ("apparent power", "MVA"),
    "e_mwh": ("stored energy", "MWh"),
    "import_mw": ("import", "MW"),
    "export_mw": ("export", "MW"),
    "ramp_up_mw_per_h": ("ramp up", "MW/h"),
    "ramp_down_mw_per_h": ("ramp down", "MW/h"),
    "width_t": ("emissions of the tier", "t"),
    "required_mw": ("reserve", "MW"),
}


def _quantity(column: str) -> tuple[str, str]:
    key = column.removeprefix("fleet.").removeprefix("min_").removeprefix("max_")
    return _QUANTITIES.get(key, (key.replace("_", " "), ""))


def _is_lower(column: str) -> bool:
    return column.startswith(("min_", "required_"))


def _amount(value: float, unit: str, units: Units, digits: int = 4) -> str:
    value *= units.scale if unit.startswith("M") else 1
    return f"{float(f'{value:.{digits}g}'):g}{' ' * (unit not in '%')}{units.label(unit)}"


def quantity_of(column: str) -> str:
    """Write "max_p_mw" as "highest power". A column that is not known keeps its name."""
    return limit_name(column).partition(" (")[0]


def limit_name(column: str) -> str:
    """Write "max_p_mw" as "highest power (MW)", for a table whose figures have that unit."""
    quantity, unit = _quantity(column)
    if not unit:
        return column
    side = {"min_": "lowest ", "max_": "highest "}.get(column.removeprefix("fleet.")[:4], "")
    return f"{side}{quantity} ({unit})"


def limit_text(column: str, value: float, units: Units, phases: Any = "") -> str:
    """Write a limit as "voltage at least 0.95 pu on phase a"."""
    quantity, unit = _quantity(column)
    bound = "at least" if _is_lower(column) else "at most"
    return f"{quantity} {bound} {_amount(value, unit, units)}{_on_phase(phases)}"


def _on_phase(phases: Any) -> str:
    return f" on phase {phases}" if isinstance(phases, str) and phases else ""


def breaches(
    rows: pd.DataFrame, units: Units, when: Callable[[Any], str], by: tuple[str, ...] = ()
) -> pd.DataFrame:
    """Return a sentence for each broken limit at its worst step, and the worst limit first.

    `rows` has a row for each limit and step, with `element` as text and the `value` reached.
    `when` words a row's step, and the columns `by` tell further cases apart.
    """
    if rows.empty:
        return rows
    key = [*by, "element", "column"]
    size = rows["limit"].abs().where(rows["limit"] != 0, 1.0)
    rows = rows.assign(
        excess=(rows["value"] - rows["limit"]).abs() / size,
        steps_broken=rows.groupby(key)["step"].transform("size"),
    )
    worst = rows.sort_values("excess", ascending=False, kind="stable").drop_duplicates(key)
    sentences = [_breach(row, units, when(row)) for row in worst.to_dict("records")]
    return worst.assign(at_its_worst=sentences)[[*by, "at_its_worst", "steps_broken"]]


def _breach(row: dict[Any, Any], units: Units, when: str) -> str:
    quantity, unit = _quantity(row["column"])
    for digits in range(3 + (unit == "pu"), 7):  # lest the two look the same
        value, limit = (_amount(row[name], unit, units, digits) for name in ("value", "limit"))
        if value != limit:
            break
    verb = "falls to" if row["value"] < row["limit"] else "reaches"
    called = (
        f", if reserve {row['called']} is called" if row.get("called") in ("up", "down") else ""
    )
    return (
        f"The {quantity} of {row['element']} {verb} {value}{_on_phase(row.get('phase'))} at "
        f"{when}{called}. Its limit is {_amount(row['limit'], unit, units, 6)}."
    )
