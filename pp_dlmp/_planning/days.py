"""The days of a year, and their nets with some units of each candidate built."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandapower.topology import unsupplied_buses

from .._errors import InputError, warn
from .._inputs.grid.switch_control import CONTROLLED, STATE, controlled_rows
from .._inputs.market import investments
from .._inputs.market.investments import (
    HEAT_STORE,
    UNIT_STORE,
    Candidate,
    read_candidates,
    unbuilt_rows,
)
from .._inputs.series.horizon import read_horizon
from .._inputs.series.profiles import Profiles, accept_cells, remove_profiles, store_profiles
from .._inputs.tables.cells import check_format, has_profile, numbers, set_cells, working_copy
from .._inputs.tables.findings import Findings, input_error, listing
from .._inputs.tables.reader import all_profiles
from .._participants.generator import IS_SIZED
from .._types import Array, Net

Units = dict[Candidate, float]
DAYS_A_YEAR = 365.0
_EXTENSIVE = ("_mw", "_mvar", "_mva", "_mwh", "_mw_per_h", "_mwh_per_day", "start_cost", "0_eur")


def size_exponent(column: str) -> int:
    """Return k, where n units together have n^k times one unit's value in this column."""
    if column.endswith(("_per_mw2h", "_per_mw2", "_per_mvar2")):
        return -1
    is_ratio = "_per_mw" in column or "_per_mvar" in column
    return int(column.endswith(_EXTENSIVE) and not is_ratio and "dlmp_" not in column)


@dataclass(frozen=True)
class Day:
    """It stands for `days` days a year, so that its horizon recurs `weight` times."""

    name: Any
    net: Net
    days: float
    weight: float
    profiles: Profiles

    def peak_mw(self, table: str, index: pd.Index) -> Array:
        """Return about the most power that each of these rows has."""
        rows, peak = self.net[table].loc[index], np.zeros(len(index))
        for column in ("p_mw", "max_p_mw", "min_p_mw", "max_s_mva", "max_q_mvar"):
            cells = np.abs(numbers(rows, column))
            if (series := self.profiles.get((table, column))) is not None:
                cells = np.fmax(cells, series.abs().max().reindex(index).to_numpy())
            peak = np.fmax(peak, np.where(cells < 9999, cells, 0))
        return peak

    def parallel(self, circuit: Candidate) -> int:
        """Return how many such circuits there are already."""
        rows = self.net[circuit.table]
        return int(rows.at[circuit.element, "parallel"] * rows.at[circuit.element, "in_service"])

    def dark_buses(self, circuits: Units) -> set[int]:
        """Return the buses that these circuits leave with no supply in any switching state."""
        net = self.built(circuits)
        for table, index in controlled_rows(net).items():
            net[table].loc[index, STATE[table]] = True
        return set(unsupplied_buses(net))

    def built(self, units: Units, is_sized: bool = False) -> Net:
        """Return a copy of the net with these units built, and with no candidates left."""
        net = working_copy(self.net)
        for candidate, count in units.items():
            rows, element = net[candidate.home], candidate.element
            if candidate.table == HEAT_STORE:
                rows.loc[element, "store_mwh"] = count * rows.at[element, UNIT_STORE]
            elif not candidate.is_circuit:
                rows.loc[element, "in_service"] = count > 0
                if count and is_sized and candidate.table == "sgen":
                    set_cells(rows, element, IS_SIZED, 1.0, float)
            elif count:
                rows.loc[element, "parallel"] = self.parallel(candidate) + int(count)
                rows.loc[element, "in_service"] = True
            if count:
                accept_cells(rows, "in_service", pd.Index([element]))
        _keep_unbuilt_out(net)
        ours = [investments.COST, investments.MOST, investments.WHOLE, UNIT_STORE]
        for table in {candidate.home for candidate in units}:
            net[table] = net[table].drop(columns=ours, errors="ignore")
            sizes = {c.element: n for c, n in units.items() if n and c.table == table}
            if sizes and table not in investments.BRANCHES:
                self._scale(net, table, pd.Series(sizes))
                self._scale_costs(net, table, sizes)
        return net

    def _scale(self, net: Net, table: str, sizes: pd.Series) -> None:
        rows = net[table]
        for column in rows.columns:
            if exponent := size_exponent(str(column)):
                cells = numbers(rows, column)
                cells[rows.index.get_indexer(sizes.index)] *= sizes.to_numpy(float) ** exponent
                rows[column] = cells
                accept_cells(rows, column, sizes.index)
        for (of_table, column), series in self.profiles.items():
            exponent = size_exponent(column) * (of_table == table)
            if exponent and len(index := series.columns.intersection(sizes.index)):
                scaled = series[index].to_numpy() * sizes[index].to_numpy(float) ** exponent
                store_profiles(net, table, column, index, scaled)

    def _scale_costs(self, net: Net, table: str, sizes: dict[int, float]) -> None:
        poly, pieces = (
            rows.loc[rows["et"] == table, "element"].map(sizes).dropna()
            for rows in (net.poly_cost, net.pwl_cost)
        )
        if len(poly):
            self._scale(net, "poly_cost", poly)
        for row, size in pieces.items():
            points = net.pwl_cost.at[row, "points"]
            points = np.array(json.loads(points) if isinstance(points, str) else points, float)
            net.pwl_cost.at[row, "points"] = (points * [size, size, 1]).tolist()


def _keep_unbuilt_out(net: Net) -> None:
    """Once it is no candidate, a row that is not built would pass for an open tie or an outage."""
    for table in STATE:
        if CONTROLLED in net[table]:
            net[table].loc[unbuilt_rows(net, table), CONTROLLED] = 0.0
    for table in (table for table in investments.TABLES if table != HEAT_STORE):
        if len(index := unbuilt_rows(net, table)) and has_profile(net[table], "in_service").any():
            remove_profiles(net, table, "in_service", index)


def read_days(days: Any, weights: Any) -> tuple[list[Day], list[Candidate]]:
    if hasattr(days, "keys") and isinstance(days.get("bus"), pd.DataFrame):
        days, weights = {"day": days}, {"day": weights} if isinstance(weights, Real) else weights
    if isinstance(days, list | tuple):
        days = dict(enumerate(days))
    if not isinstance(days, Mapping) or not days:
        raise InputError("days must be a net, a list of nets, or a dictionary of nets by name.")
    for net in days.values():
        check_format(net)
    horizons = {name: read_horizon(net) for name, net in days.items()}
    if weights is None:
        hours = sum(horizon.hours for horizon in horizons.values())
        weights = {name: DAYS_A_YEAR * horizon.hours / hours for name, horizon in horizons.items()}
    is_list = isinstance(weights, list | tuple) or (
        isinstance(weights, np.ndarray) and weights.ndim
    )
    if is_list and len(weights) == len(days):
        weights = dict(zip(days, weights, strict=True))
    if not isinstance(weights, Mapping | pd.Series) or set(weights.keys()) != set(days):
        raise InputError(f"weights must give the days a year for each of {listing(days)}.")
    found, findings, candidates = [], Findings(), []
    for name, net in days.items():
        if not (isinstance(share := weights[name], Real) and 0 < float(share) < np.inf):
            problem, remedy = f"is {share!r}", "Give a positive number of days"
            raise input_error("weights", "", [name], problem, remedy)
        profiles, count = all_profiles(net, horizons[name], Findings()), float(share)
        found.append(Day(name, net, count, count * 24 / horizons[name].hours, profiles))
        candidates.append(sorted(read_candidates(net, findings)))
        findings.raise_any()
        for odd in sorted(set(candidates[0]) ^ set(candidates[-1]))[:1]:
            problem = f"is not the same candidate on the days {found[0].name} and {name}"
            remedy = "Call set_investment alike on the net of each day"
            raise input_error(odd.table, "", [odd.element], problem, remedy)
    if abs((total := sum(day.days for day in found)) / DAYS_A_YEAR - 1) > 0.1:
        warn(
            f"The weights add up to {total:g}, so the candidates' cost for a whole year is set "
            "against that many days of operation. Give days a year, which add up to about 365."
        )
    return found, candidates[0]
