"""The one call: from days with candidates to a plan."""

from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from .._clearing.engines import outcome_of
from .._clearing.task import Task
from .._clearing.workers import Workers
from .._errors import InfeasibleError, InputError, SolverError, warn
from .._inputs.market.investments import HEAT_STORE, UNIT_STORE, Candidate
from .._inputs.series.horizon import read_horizon
from .._inputs.tables.cells import called, names_of, numbers
from .._inputs.tables.findings import counted, listing, with_decimals
from .._market.reading import Reading
from .._market.solution import Clearing, read_clearing
from .._optimise.solvers.programs import NoSolution
from .._refusals import PLANNING, refuse_pairs
from .._results.assembly import assemble
from .._results.result import MarketResult
from .._run_market import check_size, checked_options, run_market
from .._types import Net
from .days import Day, Units, read_days
from .plan import Plan, builds
from .search import Found, Search
from .sizing import Sizing, Trial, has_choices

Cleared = tuple[Net, MarketResult]
_NO_LOSS = 1e-5  # of the cost
_HELP = "Give the candidates max_units near the sizes that you expect."


def run_planning(days: Any, weights: Any = None, *, executor: Any = None, **options: Any) -> Plan:
    """Choose how many units of each candidate to build, for the most welfare in a year.

    The sizes are optimised together with the dispatch of all days, and the days' prices come from
    that one solve. The nets that are given do not change.

    Args:
        days: A net with candidates from `set_investment`, or such nets in a list or by name, as
            from `typical_days`. All must have the same candidates.
        weights: The days a year that each net stands for, in a list or by name. They should add up
            to about 365, as they do by default.
        executor: A `concurrent.futures` executor or a Dask client, for the days' AC checks and
            results, and for their choice of taps and units.
        **options: Options of `run_market`. With `method="admm"`, `engine="full"` or a solver, each
            day of the plan is cleared again in that way, and then has prices of its own.

    Returns:
        The plan, with its investments, its welfare, the alternatives and each day's result.

    Raises:
        InputError: A net or an argument is wrong.
        InfeasibleError: No choice of the candidates keeps every limit.
        SolverError: No trustworthy answer was found, or the time limit was reached.
    """
    given, workers = checked_options(options), Workers(executor)
    refuse_pairs({PLANNING: True, "{risk}": given.risk is not None})
    read, candidates = read_days(days, weights)
    if not candidates:
        raise InputError("The net has nothing that could be built. Call set_investment first.")
    steps = sum(read_horizon(day.net).steps for day in read)
    check_size(len(read[0].net.bus), steps, given.max_bus_steps, "Give fewer typical days")
    sizing = Sizing(read, candidates, given, workers)
    search, wires, flexibility = Search(sizing), sizing.circuits, sizing.sized
    whole = search.best_of(wires, flexibility)
    sizing.notes.warn_of_notes()
    others = {
        "nothing": search.best_of([], []).best,
        "only wires": search.best_of(wires, []).best,
        "only flexibility": search.best_of([], flexibility).best,
    }
    best = min(whole.best, *others.values(), key=lambda trial: (trial.cost, trial.penalty))
    if best.penalty:
        raise _infeasible(read, _complete(best, candidates), options)
    final = _polished(sizing, best)
    cleared = _clear_days(sizing, final, given, options, workers)
    investments = _investments(read, final.units)
    welfare = sum(
        day.weight * result.welfare for day, (_, result) in zip(read, cleared, strict=True)
    )
    welfare -= float(investments["cost_per_year"].sum())
    final = replace(final, cost=-welfare)
    # An alternative that builds the same as the plan is the plan.
    built = {candidate for candidate, count in final.units.items() if count}
    for name, allowed in zip(others, ([], wires, flexibility), strict=True):
        others[name] = final if built <= set(allowed) else others[name]
    results = {day.name: result for day, (_, result) in zip(read, cleared, strict=True)}
    return Plan(
        investments,
        welfare,
        _alternatives(read, candidates, others | {"plan": final}),
        results,
        {day.name: net for day, (net, _) in zip(read, cleared, strict=True)},
        {day.name: day.days for day in read},
        _optimality(sizing, whole, final, list(results.values())),
        _at_most(read, final.units),
    )


def _complete(trial: Trial, candidates: list[Candidate]) -> Units:
    units = {candidate: trial.units.get(candidate, 0.0) for candidate in candidates}
    return {
        candidate: float(round(count)) if candidate.whole else count
        for candidate, count in units.items()
    }


def _polished(sizing: Sizing, best: Trial) -> Trial:
    """Solve again without what is not built, with whole numbers held and exact ratings.

    An interior point leaves a trace of a candidate that all but pays. That goes if it can.
    """
    units = _complete(best, sizing.candidates)
    circuits, drops_traces = {circuit: units[circuit] for circuit in sizing.circuits}, True
    while True:
        built = [candidate for candidate in sizing.sized if units[candidate]]
        kept = [
            candidate
            for candidate in built
            if not (drops_traces and sizing.is_trace(candidate, units[candidate]))
        ]
        ranges = {c: (units[c], units[c]) if c.whole else (0.0, c.max_units) for c in kept}
        final = sizing.solve(circuits, ranges, units)
        if kept != built and final.cost > best.cost + _NO_LOSS * abs(best.cost):
            drops_traces = False
        elif final.penalty:
            raise SolverError(f"The last solve did not confirm the sizes that were found. {_HELP}")
        elif all(final.units[candidate] for candidate in kept):
            return final
        else:
            units = final.units


def _clear_days(
    sizing: Sizing, final: Trial, given: SimpleNamespace, options: dict[str, Any], workers: Workers
) -> list[Cleared]:
    nets = [day.built(final.units) for day in sizing.days]
    in_full = given.engine == "full" or given.solver is not None or given.nlp_solver is not None
    if given.method == "admm" or in_full:
        jobs: Any = enumerate((net, options) for net in nets)
        done = dict(workers.run(_clear_again, jobs, sizing.deadline))
    else:
        used = Reading.among(vars(given))._asdict() | {"hook": given.hook is not None}
        used |= {"engine": given.engine, "inexact": given.inexact}
        jobs = enumerate(
            (net, task, read_clearing(task.market, solution, point=point), is_unrestricted, used)
            for net, (task, (solution, point, is_unrestricted)) in zip(
                nets, final.days or (), strict=True
            )
        )
        done = dict(workers.run(_check, jobs, sizing.deadline))
    return [done[number] for number in range(len(nets))]


def _clear_again(net: Net, options: dict[str, Any]) -> Cleared:
    return net, run_market(net, **options)


def _check(
    net: Net, task: Task, clearing: Clearing, is_unrestricted: bool, used: dict[str, Any]
) -> Cleared:
    try:
        result, items = assemble(net, task, outcome_of(task, clearing, is_unrestricted))
    except NoSolution as failure:
        raise SolverError(f"The plan is not confirmed, since {failure}.") from None
    net.update(items)
    if has_choices(task.market):
        result = replace(result, exactness=replace(result.exactness, choice_gap=np.nan))
    return net, replace(result, _options=used)


def _infeasible(days: list[Day], units: Units, options: dict[str, Any]) -> Exception:
    """Let the diagnosis say what the plan that comes nearest still lacks."""
    nearest = builds(_investments(days, units))
    lead = f"No choice of the candidates keeps every limit. It comes nearest to build {nearest}."
    for day in days:
        try:
            run_market(day.built(units), **options)
        except InfeasibleError as error:
            lead += f" Add candidates or raise max_units. On the day {day.name}:\n"
            return InfeasibleError(lead + error.args[0], error.findings)
    return SolverError(f"The sizing found no optimum, although each day clears alone. {_HELP}")


def _investments(days: list[Day], units: Units) -> pd.DataFrame:
    rows = [
        {
            "table": candidate.table,
            "element": candidate.element,
            "name": names_of(days[0].net[candidate.home])[candidate.element],
            "units": count,
            "cost_per_year": count * candidate.cost_per_year,
            "size": _size(days, candidate, count) if count else "",
        }
        for candidate, count in units.items()
    ]
    return pd.DataFrame(rows)


def _size(days: list[Day], candidate: Candidate, count: float) -> str:
    if candidate.is_circuit:
        return counted(
            int(count), "new transformer" if candidate.table == "trafo" else "new circuit"
        )
    row = days[0].net[candidate.home].loc[[candidate.element]]
    peak_mw = max(day.peak_mw(candidate.home, row.index)[0] for day in days)
    sizes = {"W": peak_mw, "Wh": numbers(row, "max_e_mwh")[0]}
    if candidate.table == HEAT_STORE:
        sizes = {"Wh": numbers(row, UNIT_STORE)[0]}
    mega = {unit: count * size for unit, size in sizes.items() if size > 0}
    words = (
        f"{n:,.2f} M{unit}" if n >= 1 else f"{1e3 * n:.1f} k{unit}" for unit, n in mega.items()
    )
    return " / ".join(words) or f"{count:.3g} units"


def _alternatives(
    days: list[Day], candidates: list[Candidate], trials: dict[str, Trial]
) -> pd.DataFrame:
    rows = {}
    for name, trial in trials.items():
        built = _investments(days, _complete(trial, candidates))
        known = np.nan if trial.penalty else 1.0
        rows[name] = {
            "feasible": not trial.penalty,
            "investment_per_year": known * built["cost_per_year"].sum(),
            "welfare_per_year": known * -trial.cost,
            "extra_cost_per_year": known * (trial.cost - trials["plan"].cost),
            "builds": "" if trial.penalty else builds(built),
            "breaks": trial.breaks,
        }
    return pd.DataFrame.from_dict(rows, "index").rename_axis("alternative")


def _at_most(days: list[Day], units: Units) -> str:
    full = [
        f"{candidate.max_units:g} at "
        + called(
            names_of(days[0].net[candidate.home])[candidate.element],
            candidate.table,
            candidate.element,
        )
        for candidate, count in units.items()
        if count and count >= candidate.max_units
    ]
    if not full:
        return ""
    return f"The plan stops at max_units, which is {listing(full)}. More might pay."


def _optimality(sizing: Sizing, found: Found, final: Trial, results: list[MarketResult]) -> str:
    said = []
    is_exact = all(result.exactness.route == "socp" for result in results)
    if not final.has_converged:
        warn("The sizes had not settled. The plan keeps every limit, but others may cost less.")
        said.append("The sizes had not settled, so they are not proved to be the best.")
    elif is_exact:
        said.append(
            "With the whole numbers as chosen, the sizes and the dispatch are proved to be the "
            "best possible."
        )
    else:
        said.append(
            "With the whole numbers as chosen, the sizes and the dispatch are a local optimum. "
            "They are not proved to be the best, since the convex relaxation is not shown "
            "to be exact."
        )
    if sizing.has_choices:
        said.append("That holds for the taps, switches and units as chosen, which are not proved.")
    if found.gap:
        more = f"up to {with_decimals(found.gap, 0)}" if found.gap < np.inf else "money"
        said.append(f"The search for whole numbers stopped early. Others might save {more} a year.")
    elif any(candidate.whole for candidate in sizing.sized):
        said.append("Branch and bound ruled out all other numbers of whole units.")
    if found.tried == found.combinations > 1:
        said.append(f"All {found.tried} combinations of circuits up to max_units were tried.")
    elif found.combinations > 1 and not found.gap:
        said.append(
            f"Of the combinations of circuits, {found.tried} were tried, and their prices rule out "
            "the others. That is no proof: it assumes that each further circuit saves less than "
            "the one before."
        )
    return " ".join(said)
