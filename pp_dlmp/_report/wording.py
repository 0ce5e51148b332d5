"""How the page writes elements, times, numbers and column names."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from .._inputs.series.horizon import Horizon
from .._inputs.tables.cells import called
from .._inputs.tables.findings import counted, with_decimals
from ..plot._view import View

KINDS = {
    "sgen": "Generators",
    "gen": "Generators that hold their voltage",
    "battery": "Batteries",
    "ev_aggregator": "EV fleets",
    "ev_pool": "Pooled EV fleets",
    "load_aggregator": "Flexible loads",
    "controllable_load": "Controllable loads",
    "shiftable_load": "Shiftable loads",
    "heat_pump": "Heat pumps",
    "elastic_load": "Elastic loads",
    "buyer": "Bidders that buy",
    "seller": "Bidders that sell",
    "site": "Sites",
    "fixed": "Fixed loads and generation",
    "operator": "Operator",
}
_UNITS = {
    "mwh": "MWh",
    "mw": "MW",
    "kw": "kW",
    "kwh": "kWh",
    "km": "km",
    "mvar": "Mvar",
    "mva": "MVA",
    "t": "t",
    "pu": "pu",
    "percent": "%",
}
_FINE = ("_mw", "_mwh", "_pu", "_t", "probability", "share")  # a house takes a few kW
_MOST_SPANS = 3
_AMOUNT = re.compile(r"(\d[\d,]*(?:\.\d+)?(?:e[-+]\d+)?) (MWh?)\b")
_HEADERS = {
    "agree": "Same voltages and flows",
    "cone_gap_mva": "Unphysical losses (MVA)",
    "make_whole": "Compensation for running at a loss",
    "net_t": "Net emissions (t)",
    "route": "Grid model",
    "shifting_gain": "Saved by flexibility",
    "sum_of_shadow_prices": "Value of one unit more",
}
_ROUTES = {"socp": "simplified, and exact", "repaired": "full AC", "exact": "full AC"}
_ROUTES |= {"relaxed": "simplified, NOT PHYSICAL"}


def labels_of(view: View, table: str, index: Iterable[Any]) -> list[str]:
    names = view.names(table).to_dict()
    return [called(str(names.get(element, "")), table, element) for element in index]


def with_labels(view: View, rows: pd.DataFrame) -> pd.DataFrame:
    """Replace the columns `table` and `element` by one that names the element."""
    labels = pd.Series("", range(len(rows)), object)
    for table, places in rows.groupby("table").indices.items():
        elements = rows["element"].iloc[places]
        is_known = str(table) in view.net
        labels.iloc[places] = labels_of(view, str(table), elements) if is_known else str(table)
    named = rows.drop(columns=["table", "element", "name"], errors="ignore")
    named.insert(0, "element", labels.to_numpy())
    return named


def per_mwh(view: View) -> str:
    return view.units.price


def in_money(view: View) -> str:
    return f", in {view.currency}" if view.currency else ""


def titled(kind: str, name: str) -> str:
    return f"{kind}: {name}" if name else kind


def length_of(horizon: Horizon) -> str:
    text = f"{counted(horizon.steps, 'step')} of {horizon.step_hours:g} h"
    if horizon.start is not None:
        text += f", from {horizon.index[0]:%d %B %Y, %H:%M %Z}".rstrip()
    return text


def step_labels(horizon: Horizon) -> list[str]:
    """No two are alike, not even in the hour that the clocks repeat."""
    index = horizon.index
    if not isinstance(index, pd.DatetimeIndex):
        return [str(step) for step in range(horizon.steps)]
    clock = "%H:%M" if (index.second == 0).all() else "%H:%M:%S"
    days = (index[-1].date() - index[0].date()).days
    labels = index.strftime(clock if not days else f"%d %b{' %Y' * (days > 364)} {clock}")
    return list(labels.where(~labels.duplicated(), labels + " again"))


def step_names(horizon: Horizon) -> list[str]:
    """Return the steps as a sentence names them: "02:00", or "step 2" if they have no times."""
    return ["step " * (horizon.start is None) + label for label in step_labels(horizon)]


def lines_of(view: View, printed: str) -> list[str]:
    """Return the lines of a printed summary, with its powers and energies in the grid's units."""

    def scaled(match: re.Match[str]) -> str:
        value = view.units.scale * float(match[1].replace(",", ""))
        return f"{rounded(value)} {view.units.label(match[2])}"

    return (_AMOUNT.sub(scaled, printed) if view.units.is_kilo else printed).splitlines()


def spans(horizon: Horizon, steps: Iterable[int]) -> str:
    """Write steps as "07:00 to 09:00", or "steps 7 to 8" if they have no times."""
    ordered = np.unique(list(steps))
    runs, texts = np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1), []
    index = Horizon(horizon.steps + 1, horizon.step_hours, horizon.start).index
    for run in runs[:_MOST_SPANS]:
        if isinstance(index, pd.DatetimeIndex):
            day = "%d %b " * (index[0].date() != index[-2].date())
            start, end = index[run[0]], index[run[-1] + 1]
            last = end - pd.Timedelta(seconds=1)  # midnight ends the day before
            clock = f"{end:%H:%M}".replace("00:00", "24:00")
            later_day = f"{last:%d %b }" * (last.date() != start.date())
            texts.append(f"{start:{day}%H:%M} to {later_day}{clock}")
        else:
            texts.append(f"{run[0]}" + f" to {run[-1]}" * (len(run) > 1))
    lead = "" if horizon.start is not None else "step " if len(ordered) == 1 else "steps "
    return (
        lead + ", ".join(texts) + f" and {len(runs) - len(texts)} more" * (len(runs) > len(texts))
    )


def rounded(value: float) -> str:
    """Keep three digits at least, and no more decimals than that needs."""
    decimals = int(np.clip(2 - np.floor(np.log10(abs(value) or 100)), 0, 4))
    return with_decimals(value, decimals) if round(value, 4) else "0"


def header(column: str) -> str:
    if not re.fullmatch("[a-z0-9_]+", column):
        return column
    if column in _HEADERS:
        return _HEADERS[column]
    *words, last = column.split("_")
    if words and last in _UNITS:
        last = _UNITS[last] if words[-1] == "per" else f"({_UNITS[last]})"
    text = " ".join([*words, last])
    return text[0].upper() + text[1:]


def spell(cell: Any, column: str) -> str:
    if pd.isna(cell):
        return ""
    if isinstance(cell, bool | np.bool_):
        return "yes" if cell else "no"
    if column == "route":
        return _ROUTES.get(cell, cell)
    if not isinstance(cell, float):
        return str(cell)
    if "_error_" in column or "_gap_" in column:
        return f"{cell:.1e}"
    if column.endswith(("limit", "value", "change", "limits", "margin", "excess", "scheduled")):
        return f"{cell:.6g}"
    if column.endswith("room"):  # a street's gains are fractions of a cent
        return rounded(cell)
    return with_decimals(cell, 4 if column.endswith(_FINE) else 2)
