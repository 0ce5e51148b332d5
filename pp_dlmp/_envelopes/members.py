"""The elements behind each customer's meter, and the powers that they can have."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._inputs.market.sites import MAX_EXPORT, MAX_IMPORT
from .._inputs.market.sites import TABLE as SITE_TABLE
from .._inputs.tables.findings import Findings
from .._market.market import Market
from .._optimise.expressions import NONE, add_at
from .._participants.base import PLACEHOLDER_MW, Participants
from .._participants.elastic_load import ElasticLoads
from .._participants.fixed import FixedElements
from .._results.result import MarketResult
from .._types import Array

Customer = tuple[str, Any]  # a table and an index in it
Group = Participants | FixedElements


class Members(NamedTuple):
    """Each withdraws p + j (q_mvar + mvar_per_mw p), for a p between `low` and `high`.

    The first three have one value for each member, and the others are steps x members. Inverters
    that are no customer's are members too, since they answer the voltage. A load that depends on
    the voltage withdraws (p - rated_mw) (by_current (V - 1) + by_impedance (V² - 1)) on top.
    """

    customer: Array
    node: Array
    curves: Array
    sn_mva: Array
    low: Array
    high: Array
    q_mvar: Array
    mvar_per_mw: Array
    scheduled_mva: Array
    rated_mw: Array
    by_current: Array
    by_impedance: Array

    def at(self, step: int) -> "Members":
        return Members(*(values[step] if values.ndim > 1 else values for values in self))

    def by_customer(self, values: Array, count: int) -> Array:
        totals = np.zeros((*values.shape[:-1], count + 1))  # the last takes NONE
        add_at(totals, self.customer, values)
        return totals[..., :-1]


def owners(market: Market, group: Group, customers: list[Customer]) -> Array:
    """Return each element's place among the customers, or NONE."""
    place = {customer: number for number, customer in enumerate(customers)}
    of_site = [*(place.get((SITE_TABLE, site), NONE) for site in market.sites.index), NONE]
    rows = zip(group.index, market.sites.places(group), strict=True)
    found = np.array([place.get((group.table, row), of_site[site]) for row, site in rows], int)
    is_slack = isinstance(group, Participants) and group.data.get("is_slack", [False])[0]
    return np.where(is_slack, NONE, found)


def read_members(market: Market, result: MarketResult, customers: list[Customer]) -> Members:
    """`market` has what the customers can do, and `result` the schedules of all."""
    parts, findings = [], Findings()
    groups: list[Group] = [*market.participants, *market.fixed]
    for group in groups:
        customer = owners(market, group, customers)
        schedule = _schedule_of(result, group)
        part = _of_group(group, customer, schedule)
        if (kept := (customer != NONE) | pd.notna(part.curves)).any():
            parts.append(Members(*(values[..., kept] for values in part)))
        ends = (part.high, part.low) if group.table.endswith("gen") else (part.low, part.high)
        for column, end in zip(("min_p_mw", "max_p_mw"), ends, strict=True):
            is_endless = (np.abs(end) >= PLACEHOLDER_MW) & (customer != NONE)
            problem = "is missing, so the row asks for an envelope without end"
            findings.flag(group.table, column, group.index, is_endless, problem, "Give it a limit")
    findings.raise_any()
    nobody = _members(market.horizon.steps, np.array([NONE]), np.zeros(1, int))
    members = Members(*(np.concatenate(f, axis=-1) for f in zip(*parts, nobody, strict=True)))
    return _merged(_reaching_zero(members, len(customers)))


def asked_mw(market: Market, members: Members, customers: list[Customer]) -> Array:
    """Return the exports and then the imports, steps x 2 customers. A site keeps its own limits."""
    count, sites = len(customers), market.sites
    asked = np.stack([members.by_customer(end, count) for end in (-members.low, members.high)], 1)
    places = [place for place, (table, _) in enumerate(customers) if table == SITE_TABLE]
    rows = sites.index.get_indexer([customers[place][1] for place in places])
    for side, column in enumerate((MAX_EXPORT, MAX_IMPORT) if places else ()):
        asked[:, side, places] = np.minimum(
            asked[:, side, places], sites.data[column.name][:, rows]
        )
    return np.where(asked > 1e-12, asked, 0.0).reshape(len(asked), -1)


def _schedule_of(result: MarketResult, group: Group) -> Array:
    """Return what the elements withdraw in the result, which may have left some of them out."""
    if isinstance(group, FixedElements):
        fixed = (other for other in result._market.fixed if other.table == group.table)
        same = (f for f in fixed if f.index.equals(group.index) and (f.node == group.node).all())
        return next(same).withdrawal_mva
    scheduled = np.zeros(group.is_live.shape, complex)
    for schedule in result._dispatch.schedules:
        if schedule.participants.name == group.name:
            places = group.index.get_indexer(schedule.participants.index)
            scheduled[:, places] = schedule.withdrawal_mva
    return scheduled


def _members(steps: int, customer: Array, node: Array, **given: Any) -> Members:
    shape = steps, len(node)
    by_step = (np.broadcast_to(given.get(name, 0.0), shape) for name in Members._fields[3:])
    return Members(customer, node, given.get("curves", np.full(len(node), None)), *by_step)


def _of_group(group: Group, customer: Array, scheduled: Array) -> Members:
    given: dict[str, Any] = {"scheduled_mva": scheduled}
    if isinstance(group, FixedElements):
        p = group.withdrawal_mva.real
        given |= {"low": p, "high": p, "q_mvar": group.withdrawal_mva.imag}
        if group.by_voltage is not None:
            by_current, by_impedance = group.by_voltage / np.where(p, p, np.inf)
            given |= {"rated_mw": p, "by_current": by_current, "by_impedance": by_impedance}
        return _members(len(p), customer, group.node, **given)
    ends = group.attainable_mw()
    ends = np.where(customer == NONE, scheduled.real, np.sort(group.sign * ends, axis=0))
    if isinstance(group, ElasticLoads):  # a negative price takes it beyond its range
        ends[1] = np.maximum(ends[1], scheduled.real)
    q_mvar = group.sign * np.clip(0.0, group["min_q_mvar"], group["max_q_mvar"])
    if "curves" in group.data:
        ends = np.where(np.isnan(group["wanted_mw"]), ends, -group["wanted_mw"])
        given |= {"curves": group["curves"][0], "sn_mva": group["sn_mva"] * group.is_live}
    low, high = np.where(group.is_live, ends, 0.0)
    given |= {"q_mvar": np.where(customer == NONE, scheduled.imag, q_mvar * group.is_live)}
    given |= {"mvar_per_mw": group.reactive_share() * (customer != NONE)}
    return _members(len(low), customer, group.node, low=low, high=high, **given)


def _reaching_zero(members: Members, count: int) -> Members:
    """An envelope starts at zero, so a power that must flow can be cut, at its power factor."""
    ends = {}
    for name, sign in ("low", 1), ("high", -1):
        end = sign * getattr(members, name)
        excess, cuttable = (members.by_customer(mw, count).clip(0) for mw in (end, end.clip(0)))
        share = np.pad(excess / np.where(cuttable, cuttable, 1.0), ((0, 0), (0, 1)))
        ends[name] = sign * (end - share[:, members.customer] * end.clip(0))
    is_cut = (members.low == members.high) & (ends["low"] < ends["high"])
    along = np.where(is_cut, members.q_mvar / np.where(is_cut, members.low, 1.0), 0.0)
    return members._replace(
        **ends, q_mvar=members.q_mvar * ~is_cut, mvar_per_mw=members.mvar_per_mw + along
    )


def _merged(members: Members) -> Members:
    """Add up a customer's members that the grid cannot tell apart. The last stays the last."""
    is_special = pd.notna(members.curves) | (members.customer == NONE)
    is_special |= members.mvar_per_mw.any(axis=0) | members.rated_mw.any(axis=0)
    apart = np.where(is_special, np.arange(len(is_special)), NONE)
    label = pd.MultiIndex.from_arrays([members.customer, members.node, apart]).factorize()[0]
    first = np.unique(label, return_index=True)[1]
    summing = sparse.csr_array((np.ones(len(label)), (np.arange(len(label)), label)))
    return Members(*(np.nan_to_num(v) @ summing if v.ndim > 1 else v[first] for v in members))
