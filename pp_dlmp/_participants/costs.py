"""pandapower's poly_cost and pwl_cost rows: costs per hour, in the element's own sign."""

import json
from typing import Any

import numpy as np
import pandas as pd

from .._inputs.tables.reader import Column, Reader, compact
from .._optimise.blocks import Block
from .._optimise.expressions import Expression, squares
from .._types import Array, Net

_POLYNOMIALS = {
    "p": ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"),
    "q": ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"),
}
_NO_LINES = np.zeros((0, 2))


def no_costs(steps: int, count: int) -> dict[str, Array]:
    data = {name: np.zeros((steps, count)) for names in _POLYNOMIALS.values() for name in names}
    for power in _POLYNOMIALS:
        data[f"{power}_lines"] = np.empty((1, count), object)
        data[f"{power}_lines"].fill(_NO_LINES)
    return data


def read_costs(reader: Reader, table: str, index: pd.Index) -> dict[str, Array]:
    """Return the coefficients, each element's `p_lines` and `q_lines`, and `has_cost` for P.

    A coefficient without a profile has one row, until `at_every_step` repeats it.
    """
    data = no_costs(1, len(index))
    data["has_cost"] = has_active_cost(reader.net, table, index)[None, :]
    rows, owners = _cost_rows(reader, "poly_cost", table, index, ["element"])
    for names in _POLYNOMIALS.values():
        for name in names:
            cells = compact(reader.series("poly_cost", Column(name), rows.index))
            data[name] = np.zeros((len(cells), len(index)))
            data[name][:, owners] = cells
        concave = data[names[2]][:, owners] < 0
        problem = f"is negative, so the cost of this {table} is concave"
        reader.findings.flag("poly_cost", names[2], rows.index, concave, problem, "Give 0 or more")

    rows, owners = _cost_rows(reader, "pwl_cost", table, index, ["element", "power_type"])
    for (number, row), owner in zip(rows.iterrows(), owners, strict=True):
        try:
            data[f"{row['power_type']}_lines"][0, owner] = _lines(row["points"])
        except (KeyError, TypeError, ValueError) as error:
            remedy = "Give adjoining [from, to, slope] segments with rising slopes, for p or q"
            reader.findings.add("pwl_cost", "points", [number], f"cannot be used: {error}", remedy)
    for name, values in data.items():  # by element, since cost rows may be renumbered
        reader.remember(table, name, index, values, None if values.dtype == object else 0.0)
    return data


def at_every_step(data: dict[str, Array], steps: int) -> dict[str, Array]:
    names = (name for names in _POLYNOMIALS.values() for name in names)
    return {name: np.broadcast_to(data[name], (steps, data[name].shape[1])) for name in names}


def has_active_cost(net: Net, table: str, index: pd.Index) -> Array:
    """Mark the elements that have a cost row for active power."""
    poly, pwl = net.poly_cost, net.pwl_cost
    is_active = (pwl["et"].to_numpy() == table) & (pwl["power_type"].to_numpy() == "p")
    owners = poly["element"].to_numpy()[poly["et"].to_numpy() == table]
    return np.isin(index, np.append(owners, pwl["element"].to_numpy()[is_active]))


def active_cost_per_h(data: dict[str, Array], step: int, p_mw: Array) -> Array:
    """Return what the cost rows ask at one step for some powers, elements x outcomes."""
    _, linear, quadratic = (data[name][step, :, None] for name in _POLYNOMIALS["p"])
    cost = linear * p_mw + quadratic * p_mw**2
    for position, lines in enumerate(data["p_lines"][0]):
        if len(lines):
            cost[position] += (lines[:, :1] * p_mw[position] + lines[:, 1:]).max(axis=0)
    return cost


def marginal_cost(data: dict[str, Array], p_mw: Any) -> Array:
    """Return what the cost rows ask for one more MWh at this power, steps x elements."""
    slope = data["cp1_eur_per_mw"] + 2 * data["cp2_eur_per_mw2"] * p_mw
    just_above = np.broadcast_to(p_mw, slope.shape) + 1e-6
    for position, lines in enumerate(data["p_lines"][0]):
        if len(lines):
            highest = (just_above[:, [position]] * lines[:, 0] + lines[:, 1]).argmax(axis=1)
            slope[:, position] += lines[highest, 0]
    return slope


def _cost_rows(
    reader: Reader, costs: str, table: str, index: pd.Index, identity: list[str]
) -> tuple[pd.DataFrame, Array]:
    rows = reader.net[costs]
    rows = rows[(rows["et"].to_numpy() == table) & np.isin(rows["element"], index)]
    repeated = rows.duplicated(identity, keep=False) if len(rows) > 1 else False
    problem = f"several cost rows for one {table}"
    reader.findings.flag(costs, "element", rows.index, repeated, problem, "Keep one")
    return rows, index.get_indexer(rows["element"])


def _lines(points: Any) -> Array:
    """Return each segment's slope and intercept. As in runopp, the first passes through zero."""
    segments = np.array(json.loads(points) if isinstance(points, str) else points, float)
    starts, ends, slopes = segments.T
    if np.isnan(segments).any() or (ends < starts).any() or not np.allclose(starts[1:], ends[:-1]):
        raise ValueError("the segments do not adjoin")
    if (np.diff(slopes) < 0).any():
        raise ValueError("falling slopes make the cost concave")
    return np.column_stack([slopes, np.append(0.0, np.cumsum(-np.diff(slopes) * starts[1:]))])


def drop_active_costs(data: dict[str, Array], dropped: Any) -> None:
    for name in _POLYNOMIALS["p"]:
        data[name][:, dropped] = 0.0
    for position in np.flatnonzero(dropped):
        data["p_lines"][0, position] = _NO_LINES


def add_table_costs(
    block: Block, data: dict[str, Array], p: Expression, q: Expression
) -> Expression:
    cost = Expression(np.zeros(p.shape))
    for name, power in (("p", p), ("q", q)):
        constant, linear, quadratic = (data[coefficient] for coefficient in _POLYNOMIALS[name])
        cost += constant + linear * power + squares(quadratic, power)
        if any(map(len, data[f"{name}_lines"][0])):
            cost += _add_piecewise(block, f"{name}_piecewise", data[f"{name}_lines"][0], power)
    return cost


def _add_piecewise(block: Block, name: str, lines: Array, power: Expression) -> Expression:
    """A convex piecewise cost is the least value that lies on or above all its lines."""
    counts = np.array([len(segments) for segments in lines])
    slopes, intercepts = np.array(
        [np.pad(segments, ((0, counts.max() - len(segments)), (0, 0))) for segments in lines]
    ).T
    size = np.maximum(np.abs(slopes).max(axis=0), 1.0) * block.own_typical
    cost = block.add_variable(name, size, where=counts > 0)
    for segment, (slope, intercept) in enumerate(zip(slopes, intercepts, strict=True)):
        block.require(f"{name}_{segment}", cost >= slope * power + intercept, segment < counts)
    return cost
