"""The sections for what goes beyond one clearing: risk and real time."""

import pandas as pd

from .._results.settlement import OPERATOR
from .._risk.assessment import RiskAssessment
from .._studies.realtime.record import RealTime
from ..plot._canvas import BLUE, INK, RED
from ..plot._day_view import DayView
from ..plot._sources import view_of
from .bottlenecks import broken_limits
from .contents import Chart, Section, Series, Table, by_size, chart, section, table
from .sections import accounts_by_name, by_step
from .wording import in_money, lines_of, per_mwh, with_labels

_PAYMENTS = ["day_ahead_mwh", "deviation_mwh", "day_ahead_payment", "realtime_payment", "surplus"]


def risk_section(view: DayView, risk: RiskAssessment | None) -> Section:
    blocks: list[str | Chart | Table | None] = []
    if view.result is not None and (safety := view.result.risk) is not None:
        blocks += [
            *lines_of(view, repr(safety)),
            table("Safety margins that bind", with_labels(view, safety.margins)),
            table(
                f"Whose forecast errors cause the cost{in_money(view)}",
                with_labels(view, safety.causes),
            ),
        ]
    if risk is not None:
        share = Series("Any limit", 100 * risk.steps["probability"], RED, "stack")
        blocks += [
            *lines_of(view, repr(risk)),
            chart("How often a limit breaks", "% of the samples", [share]),
            table("Limits that break in some sample", with_labels(view, risk.limits)),
        ]
    return section("Risk", *blocks)


def realtime_section(view: DayView, realtime: RealTime) -> Section:
    def both(planned: pd.Series, real: pd.Series) -> list[Series]:
        return [Series("Day ahead", planned, INK, "dots"), Series("Real time", real, BLUE)]

    prices = (market.prices().mean(axis=1) for market in (view, view_of(realtime)))
    exchange = view.steps["exchange_mw"], realtime.steps["exchange_mw"]
    widened = realtime.broken_limits.assign(value=lambda rows: rows["limit"] + rows["change"])
    accounts = accounts_by_name(realtime.settlement, _PAYMENTS)
    return section(
        "Real time",
        *lines_of(view, repr(realtime)),
        f"The operator's surplus is {realtime.settlement.at[OPERATOR, 'surplus']:,.2f}",
        chart("Mean price", per_mwh(view), both(*prices)),
        chart("Bought upstream", "MW", both(*exchange)),
        table("Steps in real time", by_step(view, realtime.steps)),
        table("Limits that could not be kept", broken_limits(view, widened)),
        table(f"Both settlements{in_money(view)}", by_size(accounts, "realtime_payment")),
    )
