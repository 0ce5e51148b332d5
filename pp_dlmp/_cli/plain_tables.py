"""The first tables of the output, for people who do not program: in kW, names and clock times."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._inputs.market.currency import currency_of
from .._results.result import MarketResult
from .._results.settlement import OPERATOR
from .._studies.part_files import CLEARED
from .._studies.study import Study
from ..plot._sources import view_of
from ..plot._view import View
from .console import warnings_told

NAMES = SUMMARY, BILLS, CHARGING = "plain_summary", "bills", "charging_kw"
_Figures = Iterator[tuple[str, object, str | None]]  # what it is, its value and its unit
_PAID = "Paid to the upstream grid, with peak charge and carbon"
_WHY_MORE = (
    "    The bills are more than is paid upstream, since congestion (a full connection or line) "
    "and losses raise the local price. The operator keeps the difference, and behind your own "
    "connection that is you."
)


def plain_tables(source: MarketResult | Study) -> Iterator[tuple[str, pd.DataFrame]]:
    view, bills, vehicles = view_of(source), source.bills, source.vehicles
    vehicles = vehicles.assign(name=_vehicle_names(view, vehicles))
    figures = [
        *((f"WARNING: {text}", None, None) for text in warnings_told),
        *_period(view, source),
        *_money(view, bills),
        *_supply(view),
        *_charging(view, vehicles),
    ]
    table = pd.DataFrame(figures, columns=["figure", "value", "unit"], dtype=object)
    yield SUMMARY, table.assign(value=table["value"].map(_rounded).astype(object))
    yield BILLS, bills
    if len(vehicles):
        yield CHARGING, _kw_by_vehicle(view, vehicles)


def paid_in_words(result: MarketResult) -> str:
    return f"{_PAID}: {_rounded(_paid(result)):,.2f} {currency_of(result._net)}".rstrip()


def _paid(result: MarketResult) -> float:
    sales = np.sum(result.steps.get("reserve_sales", 0.0))
    return float(result._accounts.loc[OPERATOR, "cost"] + sales)


def _period(view: View, source: MarketResult | Study) -> _Figures:
    yield "From", view.horizon.clock(0), ""
    yield "Until", view.horizon.clock(view.horizon.steps), ""
    if isinstance(source, Study):
        lacking = int((source.summary["status"] != CLEARED).sum())
        is_sound = "relaxed" not in set(source.summary["route"])
        if lacking:
            yield "Windows with NO PLAN, which these figures leave out", lacking, "see summary"
    else:
        is_sound = source.ac_check.passed
    yield "The plan keeps the grid's limits", "yes" if is_sound else "NO", ""


def _money(view: View, bills: pd.DataFrame) -> _Figures:
    money = view.currency or "money (not cents)"
    customers = bills.drop(index=OPERATOR, errors="ignore")
    if view.result is not None:
        yield _PAID, (cost := _paid(view.result)), money
    else:
        cost = view.steps["supply_cost"].sum()
        yield "Cost of supply, with peak charge, fees, wear and unmet energy", cost, money
    if "reserve_sales" in view.steps:
        yield "Reserve sold to the upstream grid", view.steps["reserve_sales"].sum(), money
    yield "Total of the bills", customers["total"].sum(), money
    for item, amount in customers.drop(columns=["name", "total"]).sum().items():
        if _rounded(amount):
            yield f"    of which {str(item).replace('_', ' ')}", amount, money
    kept = customers["total"].sum() - customers["fees"].sum() - cost
    if view.result is None:  # a study's cost may have unmet energy in it, which nobody pays
        kept = max(kept, customers["congestion"].sum())
    if _rounded(kept) > 0:
        yield _WHY_MORE, None, None


def _supply(view: View) -> _Figures:
    kw, hours = 1e3 * view.steps["exchange_mw"].to_numpy(float), view.horizon.step_hours
    bought, sold = np.nansum(kw.clip(0)) * hours, np.nansum((-kw).clip(0)) * hours
    yield "Energy from the grid", bought, "kWh"
    if _rounded(sold):
        yield "Energy fed into the grid", sold, "kWh"
    if _rounded(bought):
        first = int(np.nanargmax(kw.round(2)))
        yield "Highest power from the grid", kw[first], "kW"
        yield "    first reached at", view.horizon.clock(first), ""
    if _rounded(tonnes := view.steps["emissions_t"].sum() * 1e3):
        yield "Emissions", tonnes, "kg"
    if ("res_load", "shed_p_mw") in view.columns:
        yield "Load that is not served", 1e3 * view.total("load", "shed_p_mw").sum() * hours, "kWh"


def _charging(view: View, vehicles: pd.DataFrame) -> _Figures:
    if not len(vehicles):
        return
    kwh = 1e3 * vehicles["p_mw"] * view.horizon.step_hours
    yield "Vehicles", vehicles["name"].nunique(), ""
    yield "Energy charged", kwh.clip(lower=0).sum(), "kWh"
    if _rounded(fed := -kwh.clip(upper=0).sum()):
        yield "Energy that vehicles feed back", fed, "kWh"
    unmet = vehicles.get("unmet_mwh", 0 * kwh).groupby(vehicles["name"], sort=False).sum() * 1e3
    short = unmet[unmet.round(2) > 0]
    yield "Vehicles that leave with too little energy", len(short), ""
    yield from ((f"    {name} lacks", lack, "kWh") for name, lack in short.items())


def _vehicle_names(view: View, vehicles: pd.DataFrame) -> pd.Series:
    """Stays of one name in one fleet are one vehicle. Its fleet is added where that is unclear."""
    if not len(vehicles):
        return vehicles["name"]
    fleets = view.names("storage").reindex(vehicles["storage"].unique()).fillna("")
    by_index = "storage " + fleets.index.astype(str)
    fleets = fleets.mask((fleets == "") | fleets.duplicated(keep=False), by_index)
    name = vehicles["name"].where(vehicles["name"] != "", "stay " + vehicles["stay"].astype(str))
    is_unclear = vehicles["storage"].groupby(name).transform("nunique") > 1
    is_unclear |= name.isin(["time", "utc_offset", "total"])
    return name.mask(is_unclear, name + " (" + vehicles["storage"].map(fleets) + ")")


def _kw_by_vehicle(view: View, vehicles: pd.DataFrame) -> pd.DataFrame:
    """A cell is empty while the vehicle is away, and a row where a window has no plan."""
    horizon, steps = view.horizon, vehicles["step"] - view.first_step
    kw = 1e3 * vehicles["p_mw"].groupby([steps, vehicles["name"]]).sum().unstack()
    in_order = vehicles.sort_values(["storage", "stay"], kind="stable")["name"].unique()
    kw = kw.reindex(index=range(horizon.steps), columns=in_order).rename_axis(columns=None)
    kw.insert(0, "total", kw.sum(axis=1).where(view.steps["exchange_mw"].notna().to_numpy()))
    kw = kw.round(3) + 0.0  # no -0.0
    if horizon.start is None:
        return kw.set_axis(pd.Index([horizon.clock(step) for step in kw.index], name="time"))
    if (offsets := horizon.index.strftime("%z")).nunique() > 1:  # the clocks change
        kw.insert(0, "utc_offset", [f"UTC{text[:3]}:{text[3:]}" for text in offsets])
    return kw.set_axis(horizon.index.tz_localize(None))


def _rounded(value: Any) -> Any:
    return round(value, 2) + 0.0 if isinstance(value, float) else value
