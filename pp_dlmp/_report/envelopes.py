"""Operating envelopes: how wide they are, what sets them, and what is withheld from whom."""

import pandas as pd

from .._envelopes.csv_file import element_labels
from .._envelopes.result import Envelopes
from .._inputs.tables.findings import counted
from .._studies.kept_grid import is_low_voltage
from ..plot._canvas import GREY, INK
from ..plot._envelopes import COLOUR_OF, in_kw
from ..plot._units import Units
from .contents import Card, Outline, Series, chart, section, table
from .limit_wording import breaches, limit_text
from .wording import length_of, spans, step_names, titled

_IN_KW = Units(is_kilo=True)
_SHARING = {
    "equal": "in equal kW",
    "proportional": "in equal shares of what is asked",
    "max_total": "for the largest sum",
}


def envelopes_outline(result: Envelopes) -> Outline:
    horizon = result._horizon
    charts, cards, by_customer = [], [], {}
    for direction, granted, asked in in_kw(result):
        series = [
            Series("Smallest", granted.min(axis=1), GREY),
            Series("Largest", granted.max(axis=1), GREY, "band"),
            Series("Mean", granted.mean(axis=1), COLOUR_OF[direction]),
            Series("Asked, mean", asked.mean(axis=1), INK, "dots"),
        ]
        drawn = chart(f"The customers' {direction} envelopes", "kW", series)
        charts.append(drawn and drawn._replace(from_zero=True))
        asked_kwh, granted_kwh = (kw.sum() * horizon.step_hours for kw in (asked, granted))
        by_customer[f"{direction}_asked_kwh"] = asked_kwh
        by_customer[f"{direction}_withheld_kwh"] = asked_kwh - granted_kwh
        withheld = result.withheld_mwh[direction]
        note = f"{1e3 * withheld / asked_kwh.sum():.1%} of what is asked"
        cards.append(Card(f"{direction.capitalize()} withheld", withheld, "MWh", note))
    cards.append(
        Card(
            "Fairness costs",
            result.fairness_cost_mwh,
            "MWh",
            "which the largest sum of envelopes would grant",
        )
    )
    held = result.limits["step"].nunique() * horizon.step_hours
    cards.append(
        Card("Limited for", f"{held:g}", "h", "in which some envelope is less than was asked")
    )
    index = result.export_mw.columns
    customers = pd.Index(element_labels(result, result.table, index), name="customer")
    envelopes = section(
        "Envelopes",
        *charts,
        table("The limits that set the envelopes", _setting_limits(result)),
        table("Limits that break with envelopes of zero", _broken(result)),
        table("What the envelopes assume", _assumed(result)),
        table("Energy by customer", pd.DataFrame(by_customer, index).set_axis(customers)),
    )
    return Outline(
        titled("Operating envelopes", str(result._net.get("name") or "")),
        f"{counted(len(index), 'customer')} in net.{result.table}, {length_of(horizon)}, shared "
        + _SHARING[result.fairness],
        result._is_safe,
        result._verdict(),
        result._cautions(),
        cards,
        [envelopes],
        horizon,
        is_low_voltage=is_low_voltage(result._net),
    )


def _setting_limits(result: Envelopes) -> pd.DataFrame:
    """Return a row for each limit and direction, with the one that withholds most first."""
    limits, horizon = result.limits, result._horizon
    rows = [
        {
            "limit": label,
            "direction": direction,
            "when": spans(horizon, binding["step"]),
            "customers": binding["customer"].nunique(),
            "smallest_envelope_kw": 1e3 * binding["envelope_mw"].min(),
            "withheld_kwh": 1e3
            * horizon.step_hours
            * (binding["asked_mw"] - binding["envelope_mw"]).sum(),
        }
        for (label, direction), binding in limits.groupby(
            [_limit_labels(result, limits), "direction"]
        )
    ]
    return pd.DataFrame(sorted(rows, key=lambda row: -row["withheld_kwh"]))


def _assumed(result: Envelopes) -> pd.DataFrame:
    values = result.assumed.groupby(["table", "element", "column"], sort=False)["value"]
    return values.agg(lowest="min", highest="max").reset_index()


def _named(result: Envelopes, rows: pd.DataFrame) -> list[str]:
    labels = {
        (table, element): label
        for table, elements in rows[rows["column"] != ""].groupby("table")["element"]
        for element, label in zip(
            elements, element_labels(result, str(table), elements.astype(int)), strict=True
        )
    }
    return [labels.get(key, "") for key in zip(rows["table"], rows["element"], strict=True)]


def _limit_labels(result: Envelopes, rows: pd.DataFrame) -> pd.Series:
    labels = [
        f"{name}: {limit_text(row['column'], row['limit'], _IN_KW, row.get('phase'))}"
        if name
        else "the power flow has no solution"
        for name, row in zip(_named(result, rows), rows.to_dict("records"), strict=True)
    ]
    return pd.Series(labels, rows.index, object)


def _broken(result: Envelopes) -> pd.DataFrame:
    broken, times = result.broken_limits, step_names(result._horizon)
    named = broken.assign(element=_named(result, broken)).query("element != ''")
    unsolved = [
        f"The power flow has no solution at {times[step]}."
        for step in broken["step"][broken["column"] == ""]
    ]
    sentences = breaches(named, _IN_KW, lambda row: times[row["step"]])
    return pd.concat([pd.DataFrame({"at_its_worst": unsolved}), sentences]).filter(["at_its_worst"])
