"""Operating envelopes: how wide they are, what sets them, and what is withheld from whom."""

import pandas as pd

from .._envelopes.csv_file import element_labels, limit_labels
from .._envelopes.result import Envelopes
from .._inputs.net.findings import counted
from ..plot._canvas import GREY, INK
from ..plot._envelopes import COLOUR_OF, in_kw
from .contents import Card, Outline, Series, chart, section, table
from .headline import energy_card
from .wording import length_of, spans, step_labels, titled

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
        cards.append(energy_card(f"{direction.capitalize()} withheld", withheld, note))
    cards.append(
        energy_card(
            "Fairness costs",
            result.fairness_cost_mwh,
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
    )


def _setting_limits(result: Envelopes) -> pd.DataFrame:
    """Return a row for each limit and direction, with the one that withholds most first."""
    limits, horizon = result.limits, result._horizon
    rows = [
        {
            "limit": label,
            "direction": direction,
            "when": spans(horizon, own["step"]),
            "customers": own["customer"].nunique(),
            "smallest_envelope_kw": 1e3 * own["envelope_mw"].min(),
            "withheld_kwh": 1e3 * horizon.step_hours * (own["asked_mw"] - own["envelope_mw"]).sum(),
        }
        for (label, direction), own in limits.groupby([limit_labels(result, limits), "direction"])
    ]
    return pd.DataFrame(sorted(rows, key=lambda row: -row["withheld_kwh"]))


def _assumed(result: Envelopes) -> pd.DataFrame:
    values = result.assumed.groupby(["table", "element", "column"], sort=False)["value"]
    return values.agg(lowest="min", highest="max").reset_index()


def _broken(result: Envelopes) -> pd.DataFrame:
    broken, labels = result.broken_limits, step_labels(result._horizon)
    when = [labels[step] for step in broken["step"]]
    return pd.DataFrame(
        {"limit": limit_labels(result, broken), "when": when, "value": broken["value"]}
    )
