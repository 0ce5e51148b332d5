"""Limits on each phase's voltage and current, and on the voltage unbalance."""

from typing import Any

import numpy as np
import pandas as pd

from ..._inputs.net.phases import PHASES, UNBALANCE
from ..._optimise.blocks import Block
from ..._optimise.expressions import NONE, add_at
from ..._optimise.limits import BRANCH, UNBALANCED, VOLTAGE, Limit
from ..._types import Array
from ..interface import Formulation
from ..ratings import Rating
from .equations import Phasors, sequence_of
from .feeders import Feeders
from .sequences import in_phases

_VOLTAGE_SPREAD = 0.1  # of the squared voltage
_REACH_MARGIN = 1.6  # for losses and low voltage; the AC check still tests every rating
_WIDE_MARGIN, _SWAY_MARGIN = 1e3, 1.2


def add_voltage_limits(
    block: Block, feeders: Feeders, voltage: Phasors, reach: Array, form: Formulation
) -> None:
    joints, squared = feeders.skeleton.nodes, voltage.squared()
    idle, sway = np.abs(feeders.idle[..., 0]), _sway(feeders, reach)
    for band in feeders.voltage_bands:
        kept, at = _at_joints(feeders, band.node)
        for end, value in (("min", band.min_vm_pu[:, kept]), ("max", band.max_vm_pu[:, kept])):
            room = (value - idle[:, joints[at]]) * (1 if end == "max" else -1)
            matters = (room < sway[:, joints[at]]) | (not form.screen)
            facts = band.table, f"{end}_vm_pu", band.index[kept], value, end == "max"
            for place, phase in enumerate(PHASES):
                limit = Limit(VOLTAGE, *facts, _VOLTAGE_SPREAD, power=2, phase=phase)
                name = f"{band.table}_vm_{phase}_{end}"
                block.add_limit(name, squared[:, 3 * at + place], limit, matters)
    held = feeders.held_vm_pu[:, joints]
    at = np.flatnonzero(
        ~np.isnan(held).all(axis=0) & ~np.isin(joints, feeders.topology.reference_nodes)
    )
    if len(at):
        error = sequence_of(voltage, 1, at).squared() - np.nan_to_num(held[:, at]) ** 2
        block.require("vm_held", error == 0, ~np.isnan(held[:, at]), at)
    if form.highest_vm_pu is not None:
        labels = np.arange(squared.shape[1])
        block.require("vm_floor", squared >= form.lowest_vm_pu**2, labels=labels)
        block.require("vm_ceiling", squared <= form.highest_vm_pu**2, labels=labels)


def add_unbalance_limits(block: Block, feeders: Feeders, voltage: Phasors) -> None:
    limits = feeders.unbalance.loc[:, np.isfinite(feeders.unbalance).any()]
    kept, at = _at_joints(feeders, feeders.topology.node_of_bus[limits.columns].to_numpy())
    if not len(at):
        return
    percent = limits.to_numpy()[:, kept]
    size = np.where(np.isfinite(percent), percent, 1.0).clip(0.01) / 100
    ratio = Phasors.add_to(block, "unbalance", size, len(at))
    negative = sequence_of(voltage, 2, at)
    product = sequence_of(voltage, 1, at).times_conjugate(ratio)
    product.plus(Phasors(-negative.real, -negative.imag)).require_zero(block, "unbalance_sum")
    facts = "bus", UNBALANCE, limits.columns[kept], percent, True, size**2, 0.01, 2
    block.add_limit("unbalance_max", ratio.squared(), Limit(UNBALANCED, *facts))


def _at_joints(feeders: Feeders, nodes: Array) -> tuple[Array, Array]:
    """No limit holds at a source."""
    joints = feeders.skeleton.nodes
    kept = np.isin(nodes, joints) & ~np.isin(nodes, feeders.topology.reference_nodes)
    return kept, np.searchsorted(joints, nodes[kept])


def add_current_limits(
    block: Block, feeders: Feeders, voltage: Phasors, reach: Array, screen: bool
) -> None:
    for rating, matters in zip(feeders.ratings, _tightest(feeders), strict=True):
        allowed = rating.rated * rating.percent / 300
        matters &= allowed < (_REACH_MARGIN if screen else _WIDE_MARGIN) * reach[:, rating.branch]
        if not (kept := matters.any(axis=0)).any():
            continue
        name, where = f"{rating.table}_{rating.side}", np.repeat(matters[:, kept], 3, axis=1)
        size = np.where(matters, allowed, 1.0)[:, kept]
        current = Phasors.add_to(block, f"{name}_i", np.repeat(size, 3, 1), where.shape[1], where)
        matrices = [
            -in_phases(
                [
                    own[rating.branch[kept]] @ spread
                    for own, spread in zip(end_of(model, rating), maps, strict=True)
                ]
            )
            for model, maps in zip(feeders.models, feeders.from_kept, strict=True)
        ]
        current.plus(voltage.mapped(matrices, feeders.setting_of_step)).require_zero(
            block, f"{name}_sum", where
        )
        facts = rating.table, "max_loading_percent", rating.index[kept], rating.percent[:, kept]
        for place, phase in enumerate(PHASES):
            limit = Limit(
                BRANCH, *facts, True, size**2, rating.rated[:, kept] / 300, 2, phase=phase
            )
            squared = current.at(np.arange(place, where.shape[1], 3)).squared()
            block.add_limit(f"{name}_{phase}_max", squared, limit, matters[:, kept])


def end_of(model: Any, rating: Rating) -> list[Any]:
    return model.at_from if rating.at_from_end else model.at_to


def _tightest(feeders: Feeders) -> list[Array]:
    """Mark in each rating the cells that are the lowest on their chain of bare lines."""
    skeleton, marks = feeders.skeleton, []
    for rating in feeders.ratings:
        link, allowed = skeleton.link_of_branch[rating.branch], rating.rated * rating.percent
        first = pd.DataFrame(allowed.T).groupby(link).rank(method="first").to_numpy().T == 1
        marks.append(first & (link != NONE) & np.isfinite(allowed))
        if rating.side == "to":  # a bare line has one current
            shunts = [own.to_shunt for model in feeders.models for own in model.admittances]
            marks[-1] &= np.any(shunts, axis=0)[rating.branch]
    return marks


def _sway(feeders: Feeders, reach: Array) -> Array:
    """Return about how far such currents can move each voltage. The AC check tests every limit."""
    zero, positive, _ = (np.abs(own.impedance) for own in feeders.models[0].admittances)
    zero = np.where(feeders.topology.branch_table == "trafo", positive, zero)
    drop = (_SWAY_MARGIN * (zero + 2 * positive) / 3 * reach)[:, feeders.tree.branches]
    behind = np.array([own.behind_sources[::2] for own in feeders.models])
    at_roots = np.zeros(feeders.held_vm_pu.shape)
    whole = np.max(reach, axis=1, initial=0, where=np.isfinite(reach))[:, None]
    at_roots[:, feeders.topology.reference_nodes] = whole / np.abs(behind).min(axis=(0, 1))
    return feeders.tree.sum_downwards(at_roots, drop)


def reach_of(feeders: Feeders, most_mva: Array) -> Array:
    """Return the most current that each branch can carry in one phase, at 1 pu."""
    tree, ends, terminals = feeders.tree, feeders.topology, feeders.terminals
    on_legs = (terminals.shares.T @ np.minimum(most_mva, 1e12).T).T.reshape(len(most_mva), -1, 6)
    by_node = on_legs[..., :3].max(axis=2) + 2 * on_legs[..., 3:].max(axis=2)
    own = feeders.models[0].admittances[1]
    by_node += np.max([np.abs(model.admittances[1].node_shunt) for model in feeders.models], axis=0)
    for nodes in (ends.from_node, ends.to_node):
        add_at(by_node, nodes, np.abs(own.from_shunt + own.to_shunt)[None])
    reach = np.full((len(most_mva), len(ends.from_node)), np.inf)
    reach[:, tree.branches] = tree.sum_upwards(by_node)[:, tree.children]
    reach[:, tree.in_loop] = np.inf
    return reach
