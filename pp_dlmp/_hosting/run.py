"""From a net to the hosting capacity of its buses."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, warn
from .._inputs.grid.checks import source_buses
from .._inputs.market.chosen_rows import chosen_rows
from .._inputs.series.horizon import read_horizon
from .._inputs.series.profiles import prepare_values
from .._inputs.tables.cells import names_of, working_copy
from .._inputs.tables.findings import input_error, listing
from .._market.market import Market
from .._market.reading import read_without_prices
from .._optimise.expressions import NONE
from .._run_market import check_size, checked_options
from .._types import Array, Net
from .flows import Flows
from .question import Question
from .search import Found
from .stages import GAINS, UNAIDED, Stage, stages
from .users import Users, without_reserve

COLLAPSE, UNSUPPLIED = "voltage collapse", "not supplied"
_HIGHEST_PEAK = 1.5
_LIMIT = ["table", "column", "element", "step", "phase"]


def find_hosting_capacity(
    net: Net,
    buses: Any = None,
    profile: Any = None,
    *,
    together: bool = False,
    max_curtailed_share: float = 0.0,
    phases: int = 1,
    branch_limits: str = "current",
    run_control: bool = False,
    max_bus_steps: int | None = None,
) -> pd.DataFrame:
    """Find the largest new plant or load that each bus can take within all limits.

    The plant has a power factor of 1, and is spread over three phases. The net's flexible
    participants help as far as they can, whatever that costs, but no load is shed. An AC power flow
    of every step confirms each capacity.

    Args:
        net: The pandapower net, which is not changed. It needs no prices.
        buses: The buses to try, as indices or names. By default all.
        profile: The plant's output per MW, as a number or one value per step. By default it is 1.
            A load is negative.
        together: Give all buses a plant of the same size at once, rather than try each alone.
        max_curtailed_share: The share of each new plant's energy that may be curtailed.
        phases: 1 or 3, as for `run_market`.
        branch_limits: "current" or "mva", as for `run_market`.
        run_control: Let the net's controllers act, as for `run_market`.
        max_bus_steps: The most buses times steps, as for `run_market`.

    Returns:
        A row for each bus, with its `name` and `capacity_mw`, and the `table`, `column`, `element`,
        `step` and `phase` of the limit that stops it. The capacity is `unaided_mw` plus what each
        kind of help adds to those before it: `by_curves_mw`, `by_taps_mw`, `by_flexibility_mw`,
        `by_redispatch_mw` and `by_curtailment_mw`.

    Example:
        >>> find_hosting_capacity(net, [4, 7], sun, max_curtailed_share=0.03)  # doctest: +SKIP
    """
    options = {"phases": phases, "branch_limits": branch_limits, "run_control": run_control}
    given = checked_options(options | ({"max_bus_steps": max_bus_steps} if max_bus_steps else {}))
    share = max_curtailed_share
    if not (isinstance(share, Real) and 0 <= share < 1):
        raise InputError(f"max_curtailed_share is {share!r}. Give a share from 0 to below 1.")
    net = working_copy(net)
    index, horizon = pd.Index(chosen_rows(net.bus, "bus", buses), name="bus"), read_horizon(net)
    check_size(len(net.bus), horizon.steps, given.max_bus_steps, "Give a shorter horizon")
    per_mw = _profile(net, profile, horizon.steps)
    market, reader, _ = read_without_prices(net, **options)
    reader.findings.warn_of_notes()

    nodes = market.grid.node_of_bus[index]
    nodes = nodes[(nodes >= 0) & market.grid.supplied.any(axis=0)[nodes]]
    distinct, place = np.unique(nodes, return_inverse=True)
    places = [nodes.to_numpy()] if together and len(nodes) else list(distinct[:, None])
    users = Users(without_reserve(market), per_mw, len(places[0]) if places else 1, share)
    flows = Flows(users)
    by_stage = dict(stages(flows, reader, places, share > 0))
    table = _table(flows, by_stage).iloc[place * (not together)].set_axis(nodes.index)
    table = table.reindex(index).fillna(dict.fromkeys(["capacity_mw", UNAIDED, *GAINS], 0.0))
    table.loc[index.difference(nodes.index), _LIMIT[:2] + _LIMIT[4:]] = "", UNSUPPLIED, ""
    table.insert(0, "name", names_of(net.bus)[index])

    last = list(by_stage.values())[-1]
    converged = np.array([found.has_converged for found in last.found], bool)
    # That a source's own bus takes any size is no news to one who asked for all buses.
    at_source = nodes.index[nodes.isin(market.grid.node_of_bus[source_buses(net)])]
    unlimited = index[np.isinf(table["capacity_mw"])].difference(at_source if buses is None else [])
    unsure = nodes.index[~converged[place * (not together)]]
    cautions = _cautions(table, market, last, unlimited, unsure)
    for caution in cautions:
        warn(caution)
    facts = bool(together), float(share), last.is_broken, cautions
    Question(net, horizon, per_mw, *facts).attach_to(table)
    return table


def _profile(net: Net, profile: Any, steps: int) -> Array:
    values = prepare_values(net, "new plant", {"profile": 1.0 if profile is None else profile})
    if values["profile"].ndim and len(values["profile"]) != steps:
        problem = f"has {len(values['profile'])} values, but the horizon has {steps} steps"
        raise input_error("new plant", "profile", [], problem, "Give one each, or call set_horizon")
    per_mw = np.broadcast_to(values["profile"], steps).astype(float)
    if not (np.isfinite(per_mw).all() and per_mw.any()):
        problem, remedy = "is not finite, or is zero at every step", "Give the output per MW"
        raise input_error("new plant", "profile", [], problem, remedy)
    if (peak := np.abs(per_mw).max()) > _HIGHEST_PEAK:
        warn(
            f"The new plant's profile peaks at {peak:g}, so each MW of capacity stands for "
            f"{peak:g} MW at that step. Give the output per MW, with a peak of about 1."
        )
    return per_mw


def _table(flows: Flows, by_stage: dict[str, Stage]) -> pd.DataFrame:
    def limit(found: Found) -> tuple[Any, ...]:
        if found.row != NONE:
            return flows.origin(found.row)
        return "", COLLAPSE * (found.size_mw < np.inf and found.has_converged), None, None, ""

    last = list(by_stage.values())[-1].found
    table = pd.DataFrame(map(limit, last), columns=_LIMIT)
    table = table.astype({"element": "Int64", "step": "Int64"})
    before = np.zeros(len(last))
    for name in UNAIDED, *GAINS:
        size = np.array([f.size_mw for f in by_stage[name].found]) if name in by_stage else before
        table[name] = np.subtract(size, before, out=np.zeros(len(last)), where=size != before)
        before = size
    table.insert(0, "capacity_mw", before)
    return table


def _cautions(
    table: pd.DataFrame, market: Market, last: Stage, unlimited: pd.Index, unsure: pd.Index
) -> list[str]:
    found, stop = [], table["column"]
    if last.is_broken and last.found:
        first = table[stop != UNSUPPLIED].iloc[0]
        fault = f"breaks {first['table']}.{first['column']}, index {first['element']}"
        fault = f"{fault}, at step {first['step']}" if first["table"] else "has no power flow"
        found.append(f"Without any new plant the grid {fault}. So every capacity is zero.")
    remedy = "Give the grid its limits, with set_limits or with options such as --max-vm-pu"
    for buses, text in (
        (table.index[stop == UNSUPPLIED], "There is no supply at {}, so the capacity is zero"),
        (unlimited, "No limit is ever met at {}, so the capacity is infinite"),
        (
            table.index[(stop == COLLAPSE) & (not last.is_broken)],
            "At {} the power flow fails before any limit is met, so that is no safe capacity. "
            + remedy,
        ),
        (unsure, "The search for help did not converge at {}, so more may fit than is stated"),
    ):
        if len(buses):
            found.append(
                text.format(f"{'buses' if len(buses) > 1 else 'bus'} {listing(buses)}") + "."
            )
    if market.switches:
        found.append("The hosting capacity is that of one switching state. No other is tried.")
    if market.reserves:
        found.append("The hosting capacity leaves no room for reserve, which set_reserve asks for.")
    return found
