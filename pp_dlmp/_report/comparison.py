"""The comparison of schemes: which keeps the grid safe, what each costs, and who gains."""

from typing import Any

import numpy as np
import pandas as pd

from .._inputs.tables.findings import counted, listing, with_decimals
from .._market.causes import NO_LIMITS, without_limits
from .._results.settlement import OPERATOR
from .._studies.tariffs import TariffComparison
from ..plot._canvas import BLUE, RED
from ..plot._schemes import NO_FLOW, SAFE, billing, gains_by_scheme, ranked, remark
from ..plot._units import Units
from .contents import Chart, Outline, Ranking, Scheme, Section, Series, chart, section, table
from .limit_wording import breaches
from .wording import rounded, titled

_NO_GAIN = 0.005  # half a cent
_MEANINGS = {
    "DLMP": "each bus has its own price, which includes losses and the grid's limits.",
    "best flat": "everyone pays one price all day.",
    "grid tariff": "everyone pays the upstream price of each step, as under a spot tariff.",
    "uncontrolled": "cars charge on arrival, and heat pumps follow the demand.",
    "dimming": "everyone answers the upstream price, but devices behind an overload are capped.",
    "envelopes": "everyone answers the upstream price, within equal limits on import and export.",
}


def comparison_outline(comparison: TariffComparison) -> Outline:
    rows, money = ranked(comparison), f", in {comparison._currency}" * bool(comparison._currency)
    steps = comparison.welfare_by_step.index
    size = [counted(len(rows), "scheme"), counted(len(comparison.gains), "customer")]
    size += [counted(len(steps.unique(0)), "day")] * (steps.nlevels > 1)
    schemes = section(
        "Schemes",
        *(f"{name}: {_MEANINGS[name]}" for name in rows.index if name in _MEANINGS),
        table(f"DLMP beside tariffs and other schemes{money}", comparison.table.loc[rows.index]),
        table("Limits that a scheme breaks", _broken(comparison)),
    )
    return Outline(
        titled("Comparison", comparison._name),
        ", ".join([*size, counted(len(steps), "step")]),
        True,
        "",
        [],
        [],
        [schemes, _gains_section(comparison, rows, money)],
        ranking=_ranking(comparison, rows),
        is_low_voltage=comparison._is_low_voltage,
    )


def _ranking(comparison: TariffComparison, rows: pd.DataFrame) -> Ranking:
    unsafe = int((rows["broken_limits"] != 0).sum())
    verdict = (
        f"Of the schemes that keep every limit and serve the demand, {comparison.best} costs least."
    )
    if unsafe:
        verdict += f" {unsafe} of {len(rows)} {'breaks' if unsafe == 1 else 'break'} a limit."
    missing = comparison._missing_limits
    cautions = [without_limits(missing)] if missing else []
    if missing == NO_LIMITS:
        verdict = f"{comparison.best} costs least, but no scheme is known to be safe."
    if len(steered := rows.index[rows["is_steered"]]):
        cautions.append(
            f"Storage did not respond to {listing(list(steered))}: the operator steered the "
            "batteries and cars, which flatters these tariffs. Compare with storage_responds=True."
        )
    extra = rows["extra_cost"].fillna(0.0)
    low, span = extra.min(), max(np.ptp(extra), _NO_GAIN)
    zero, ends = round(100 * abs(low) / span, 1), (100 * (extra - low) / span).round(1)
    schemes = []
    for name, row in rows.iterrows():
        sentence = comparison.verdicts[name].removeprefix("It keeps every limit.").strip()
        sentence += " The operator steered the storage." * bool(row["is_steered"])
        figures = [""] * 5
        if row["status"] != NO_FLOW:
            figures = [
                f"{row['max_loading_percent']:.0f}%",
                f"{row['min_vm_pu']:.3f} to {row['max_vm_pu']:.3f}",
                rounded(round(1e3 * row["curtailed_mwh"], 1)),
                with_decimals(-row["welfare"], 2),
                "+" * bool(round(extra[name], 2) > 0) + with_decimals(extra[name], 2),
            ]
        status = row["status"].capitalize() + ", and costs least" * (name == comparison.best)
        bar = min(zero, ends[name]), max(zero, ends[name])
        schemes.append(Scheme(str(name), row["status"] == SAFE, status, sentence, figures, bar))
    unit = f" ({comparison._currency})" * bool(comparison._currency)
    columns = ["Highest loading", "Voltages (pu)", "Curtailed (kWh)"]
    return Ranking(
        verdict, cautions, [*columns, f"Net cost{unit}", f"Beyond DLMP{unit}"], schemes, zero
    )


def _broken(comparison: TariffComparison) -> pd.DataFrame:
    rows = comparison.broken_limits.rename(columns={"pricing": "scheme"})
    rows["element"] = rows["table"].astype(str) + " " + rows["element"].astype(str)
    times = comparison.welfare_by_step.index.to_frame().iloc[:, -1]

    def when(row: dict[str, Any]) -> str:
        step = (times.loc[row["day"]] if "day" in row else times).iloc[row["step"]]
        time = f"{step:%H:%M on %d %b}" if isinstance(step, pd.Timestamp) else f"step {step}"
        return f"{time} of day {row['day']}" if "day" in row else time

    return breaches(rows, Units(is_kilo=comparison._is_low_voltage), when, ("scheme",))


def _gains_section(comparison: TariffComparison, rows: pd.DataFrame, money: str) -> Section:
    gains, customers = gains_by_scheme(comparison), comparison.gains[["name", "bus", "distance_km"]]
    gains = gains[[name for name in rows.index if name in gains]]
    if gains.empty:
        return section("Who gains", "No customer's gain can be worked out.")
    operator = comparison.surplus.loc[OPERATOR]
    sums = {
        "customers_who_gain": (gains > _NO_GAIN).sum(),
        "customers_who_lose": (gains < -_NO_GAIN).sum(),
        "largest_gain": gains.max().clip(lower=0),
        "largest_loss": (-gains).max().clip(lower=0),
        "gain_of_all_customers": gains.sum(),
        "gain_of_the_operator": operator.iloc[0] - operator[gains.columns],
    }
    labels = pd.Index([f"{name}{remark(rows.loc[name])}" for name in gains], name="against")

    def along_the_street(name: str, label: str) -> Chart | None:
        gain = gains[name]
        series = [
            Series("Gains, or pays the same", gain.where(gain >= -_NO_GAIN), BLUE, "points"),
            Series("Loses", gain.where(gain < -_NO_GAIN), RED, "points"),
        ]
        km = customers["distance_km"].fillna(0.0).round(4)
        title = f"Gain by DLMP against {label}"
        drawn = chart(title, comparison._currency, series, km, "km from the source")
        return drawn and drawn._replace(
            labels=[str(customer) for customer in customers["name"]], from_zero=True
        )

    listed = pd.concat([customers, gains.add_prefix("Against ")], axis=1).reset_index(drop=True)
    return section(
        "Who gains",
        "A customer's gain is its surplus under DLMP less that under the other scheme. What the "
        "operator collects at a congested line or transformer is not handed back here.",
        "; ".join(f"{name} is {billing(rows.loc[name])}" for name in gains) + ".",
        *map(along_the_street, gains.columns, labels),
        table(f"Who gains by DLMP{money}", pd.DataFrame(sums).set_axis(labels)),
        table(f"Each customer's gain by DLMP{money}, nearest to the source first", listed),
    )
