"""The last section: how far the dispatch and its prices can be trusted."""

import numpy as np
import pandas as pd

from .._inputs.tables.findings import listing
from .._results.result import MarketResult
from ..plot._convergence import RESIDUALS, lowest_so_far, restarts
from ..plot._day_view import DayView
from .bottlenecks import broken_limits
from .contents import Chart, Section, Series, chart, section, table
from .sections import by_step
from .wording import lines_of

_HALF_A_CENT = 0.005


def check_section(view: DayView) -> Section:
    if (result := view.result) is None:
        return section("Checks")
    check = result.ac_check
    reworded = repr(check), repr(result.exactness)
    return section(
        "Checks",
        _power_flow(result),
        _optimality(result, view.currency),
        *lines_of(view, "\n".join(x for x in repr(result).splitlines() if x not in reworded)),
        *_convergence(result.residuals),
        table("Limits that the power flow finds broken", broken_limits(view, check.broken_limits)),
        table(
            "Where the simplified grid model is not physical", result.exactness._failures_at_hand()
        ),
        table(
            "The market against the power flow, failed steps first",
            by_step(view, check.steps).sort_values("passed", kind="stable"),
        ),
    )


def _power_flow(result: MarketResult) -> str:
    steps = result.ac_check.steps
    if not result.ac_check.passed:
        failed = listing(np.flatnonzero(~steps["passed"]))
        return f"The check by pandapower's AC power flow FAILED at step {failed}."
    return (
        "pandapower's AC power flow finds every limit kept, and the market's voltages right to "
        f"within {steps['voltage_error_pu'].max():.0e} pu."
    )


def _optimality(result: MarketResult, currency: str) -> str:
    exactness = result.exactness
    if exactness.route == "relaxed":
        return "The dispatch is NOT PHYSICAL: it rests on losses that the grid does not have."
    # As in printing, no long solve is started for the bound.
    is_quick = exactness._later is None or exactness._later.is_quick
    is_known = exactness.route != "exact" and (is_quick or "welfare_bound" in vars(exactness))
    gap = exactness.gap if is_known else np.nan
    if not abs(exactness.choice_gap) < _HALF_A_CENT or result._market.switches is not None:
        more = f"about {exactness.choice_gap:,.2f} {currency}".strip() + " more"
        more = more if exactness.choice_gap > 0 else "more"
        return (
            "The dispatch is the best that was found. Other settings of taps, switches or units, "
            f"or other directions of trade, might give {more}."
        )
    if gap < _HALF_A_CENT:
        return "The dispatch is proved to be the best possible."
    if np.isnan(gap):
        return "No small change improves the dispatch. It is not proved to be the best of all."
    return f"No dispatch can be better by more than {gap:,.2f} {currency}".strip() + "."


def _convergence(rounds: pd.DataFrame | None) -> list[str | Chart | None]:
    if rounds is None or not rounds[list(RESIDUALS)].to_numpy().any():
        return []
    lowest, series = lowest_so_far(rounds), []
    for column, (name, tolerance, colour) in RESIDUALS.items():
        series.append(Series(f"{name.capitalize()}, lowest so far", lowest[column], colour, "log"))
        series.append(Series("Its tolerance", np.full(len(rounds), tolerance), colour, "limit"))
        series.append(Series("Single rounds", rounds[column], colour, "specks"))
    note = (
        "ADMM ends once power and prices both agree within their tolerances. Single rounds jump "
        "where a trial step overshoots."
    )
    if len(anew := rounds.index[restarts(rounds)]):
        note += f" It starts anew on a changed problem in round {listing(anew)}."
    return [note, chart("ADMM's convergence", "Relative residual", series, rounds.index, "Round")]
