"""The one call: from a net to its prices."""

import gc
import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from numbers import Real
from types import SimpleNamespace
from typing import Any, Literal

from ._clearing.admm.coordinator import operate_by_admm
from ._clearing.hooks import UserHook
from ._clearing.operation import operate
from ._clearing.progress import counting_iterations
from ._clearing.reconfiguration.choice import reconfigure
from ._clearing.task import Outcome, Task
from ._errors import Advice, InputError
from ._grid.cache import GridCache
from ._inputs.series.horizon import read_horizon
from ._market.market import Market
from ._market.model import Hook
from ._market.reading import Reading, read_market
from ._optimise.solvers.deadline import Deadline
from ._optimise.solvers.external import find_solver
from ._refusals import ADMM, CENTRAL, CHOICES, CONDENSED, THREE_PHASES, refuse_pairs
from ._results.assembly import assemble
from ._results.placeholder_limits import warn_of_placeholder_limits
from ._results.result import MarketResult
from ._risk.safety import Safety
from ._risk.search import clear_safely
from ._types import Net

MAX_BUS_STEPS = 2_000_000
_CHOICES: dict[str, tuple[Any, ...]] = {
    "method": ("central", "admm"),
    "engine": ("auto", "full", "condensed"),
    "run_control": (False, True),
    "phases": (1, 3),
    "inexact": ("repair", "raise", "warn"),
    "branch_limits": ("current", "mva"),
}


def run_market(
    net: Net,
    method: Literal["central", "admm"] = "central",
    *,
    engine: Literal["auto", "full", "condensed"] = "auto",
    phases: int = 1,
    run_control: bool = False,
    risk: float | None = None,
    inexact: Literal["repair", "raise", "warn"] = "repair",
    lost_load_per_mwh: float | None = None,
    branch_limits: Literal["current", "mva"] = "current",
    time_limit_s: float | None = None,
    max_bus_steps: int = MAX_BUS_STEPS,
    hook: Hook | None = None,
    solver: Any = None,
    nlp_solver: Any = None,
    executor: Any = None,
    max_rounds: int = 500,
    progress: bool | None = None,
) -> MarketResult:
    """Clear the market, confirm it by AC power flow, and write the results to `net.res_*`.

    The result tables show step 0, with the prices in `res_bus.lam_p` and `res_bus.lam_q`.
    `get_series` and `select_step` give the other steps. No input table changes, and on any error
    the net is left as it was.

    Args:
        net: The pandapower net, with its horizon, prices and participants.
        method: "central" solves one model. With "admm", each participant solves its own.
        engine: "full" solves the DistFlow model as a whole. "condensed" takes the grid's state from
            a power flow, which is faster on large grids and with many participants. "auto" chooses,
            and `result.engine` says which one answered.
        phases: 1 for a balanced grid, or 3 for each phase's own voltages, limits and prices.
        run_control: Whether pandapower's tap controllers and DERControllers act at each step.
        risk: The share of the net's samples in which each grid limit may break at each step, from 0
            to below 0.5. See `set_samples`. By default the forecasts count as certain.
        inexact: What to do if the cone relaxation is not exact. "repair" solves the exact model,
            "raise" raises a `SolverError`, and "warn" returns the relaxed prices with a warning,
            although the power flow does not confirm them.
        lost_load_per_mwh: Lets fixed loads be shed at this cost, in money per MWh. By default only
            loads with a value in their own column of this name may be shed.
        branch_limits: Whether `max_loading_percent` refers to the rated "current", or to the rated
            apparent power, "mva".
        time_limit_s: The seconds after which to stop with a `SolverError`. By default there is no
            limit.
        max_bus_steps: The largest problem to attempt, as buses x steps.
        hook: A function that adds your own constraints and costs. It is called with each Pyomo
            model before that is solved.
        solver: A Pyomo solver, or its name, for the cone program. By default Clarabel.
        nlp_solver: A Pyomo solver, or its name such as "ipopt", for the exact model. By default
            POUNCE.
        executor: A `concurrent.futures` executor or a Dask client for ADMM's subproblems. By
            default they are solved in this process.
        max_rounds: The number of rounds after which ADMM stops with a `SolverError`.
        progress: Whether to show the iterations on standard error. By default they show for long
            runs in a terminal.

    Returns:
        The cleared market, with its welfare, settlement, emissions and AC check.

    Raises:
        InputError: The net or an argument is wrong. All faults of the net are listed together.
        InfeasibleError: No dispatch keeps every limit. The error says which limits to widen.
        SolverError: No trustworthy answer was found, or the time limit was reached.
    """
    return clear_net(**locals())


def clear_net(
    net: Net, market: Market | None = None, cache: GridCache | None = None, **options: Any
) -> MarketResult:
    """Do as `run_market` does, with the net's `market` if that has been read already.

    A study of several nets passes the same `cache` for each.
    """
    given = checked_options(options)
    horizon = read_horizon(net)
    check_size(len(net.bus), horizon.steps, given.max_bus_steps)
    try:
        with _collector_paused():
            deadline = Deadline(given.time_limit_s, horizon.steps)
            if market is None:
                market, reader = read_market(net, cache, **options)
                reader.findings.warn_of_notes()
            return _run(net, task_for(market, given, deadline), given)
    except BaseException:  # which may have left a power flow half done
        if cache is not None:
            cache.clear()
        raise


def checked_options(options: dict[str, Any]) -> SimpleNamespace:
    """Return all of run_market's options, with their defaults."""
    arguments = inspect.signature(run_market).bind(None, **options)
    arguments.apply_defaults()
    given = SimpleNamespace(**arguments.arguments)
    for name, choices in _CHOICES.items():
        if (value := getattr(given, name)) not in choices:
            listed = ", ".join(map(repr, choices))
            raise InputError(f"{name}={value!r} is unknown. Give one of {listed}.")
    for name in ("time_limit_s", "lost_load_per_mwh", "max_bus_steps", "max_rounds"):
        value, is_optional = getattr(given, name), not name.startswith("max_")
        if not ((isinstance(value, Real) and float(value) > 0) or (value is None and is_optional)):
            raise InputError(f"{name} is {value!r}. Give a positive number.")
    risk: Any = given.risk
    if not (
        risk is None or (isinstance(risk, Real) and 0 <= float(risk) < 0.5 and risk is not False)
    ):
        raise InputError(Advice("{risk}") + f" is {risk!r}. Give a share from 0 to below 0.5.")
    objects = ("hook", "solver", "nlp_solver", "executor")
    in_use: dict[str, object] = {
        f"{{{name}}}": getattr(given, name) is not None for name in objects
    }
    in_use |= {ADMM: given.method == "admm", CENTRAL: given.method == "central"}
    refuse_pairs(in_use | {CONDENSED: given.engine == "condensed", THREE_PHASES: given.phases == 3})
    return given


def task_for(market: Market, given: SimpleNamespace, deadline: Deadline | None = None) -> Task:
    refuse_pairs({ADMM: given.method == "admm", CHOICES: market.has_choices})
    deadline = deadline or Deadline(given.time_limit_s, market.horizon.steps)
    hook = None if given.hook is None else UserHook(given.hook)
    solvers = find_solver(given.solver), find_solver(given.nlp_solver)
    return Task(market, deadline, given.inexact, hook, *solvers, engine=given.engine)


def _run(net: Net, task: Task, given: SimpleNamespace) -> MarketResult:
    is_admm, reading = given.method == "admm", Reading.among(vars(given))._asdict()

    def clear(task: Task) -> tuple[Task, Outcome]:
        if is_admm:
            return operate_by_admm(task, given.executor, given.max_rounds, given.progress)
        return operate(task)

    def clear_in_one_state(task: Task) -> tuple[Task, Outcome, Safety | None]:
        if given.risk is None:
            return *clear(task), None
        return clear_safely(task, clear, net, given.risk)

    with counting_iterations(task.deadline, False if is_admm else given.progress):
        task, outcome, safety = reconfigure(task, clear_in_one_state)
    market = task.market if safety is None else safety._outcomes.market  # with its own limits
    warn_of_placeholder_limits(net, market, outcome.answer.clearing)
    result, items = assemble(net, replace(task, market=market), outcome)
    net.update(items)
    options = {"engine": given.engine, "inexact": given.inexact, "hook": given.hook is not None}
    return replace(result, risk=safety, _task=task, _options=reading | options)


@contextmanager
def _collector_paused() -> Iterator[None]:
    """A hook's model is millions of small objects, which the collector would walk again and again.

    Pyomo's PauseGC does the same, but raises when threads leave it out of order.
    """
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def check_size(
    buses: int, steps: int, max_bus_steps: int, remedy: str = "Clear day by day with {run_rolling}"
) -> None:
    if buses * steps > max_bus_steps:
        raise InputError(
            f"{buses:,} buses x {steps:,} steps is over the limit of {max_bus_steps:,}. "
            + Advice(remedy + ", or raise {max_bus_steps}.")
        )
