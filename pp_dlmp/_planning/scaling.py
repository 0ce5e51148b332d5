"""Giving the candidates in a day's model a variable size."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._inputs.market.investments import HEAT_STORE, Candidate
from .._market.market import Market
from .._optimise.blocks import Block, Model
from .._optimise.components import Constraint, Variable
from .._optimise.expressions import NONE, Expression, Relation, Terms
from .._types import Array
from .days import size_exponent

# By variable, its values for one unit: steps x labels
PerUnit = dict[str, pd.DataFrame]
_SIDES = 24  # of the polygon in an inverter's circle, which is within 0.9% of it


class Scaling:
    """An edit that makes each candidate r times as large as its `units`, with r a variable.

    A row g(x) <= 0 or a cost g(x) becomes its perspective, r g(x / r) (Boyd and Vandenberghe,
    Convex Optimization, section 3.2.6). Where g is linear, that multiplies its constant by r. A
    squared cost is expanded to second order, and a curve to first order, about the dispatch `last`.
    An inverter's circle becomes a polygon, or if r `is_near` 1, p² + q² <= (2 r - 1) s².
    """

    def __init__(
        self, market: Market, units: dict[Candidate, float], last: PerUnit, is_near: bool
    ) -> None:
        self._market, self._units, self._last, self._is_near = market, units, last, is_near
        self.is_linear = True

    def __call__(self, model: Model) -> None:
        self._model, steps = model, self._market.horizon.steps
        self._owned: dict[int, Array] = {}  # by a variable's id, the candidate of each label
        block = model.add_block("investment", steps, np.arange(len(self._units)))
        self.size = block.add_variable("size", has_time=False)
        parts = []
        for group in self._market.participants:
            rows, stores = (self._places(t, group.index) for t in (group.table, HEAT_STORE))
            for name, part in list(model.own_blocks.items()):
                prefix = f"{group.name}_" * name.endswith("curves")
                if (rows != NONE).any() and (prefix or _is_block_of(name, group.name)):
                    parts.append((part, prefix, rows))
                    variables = (v for n, v in part.own_variables.items() if n.startswith(prefix))
                    self._owned |= {id(variable): rows for variable in variables}
            if group.name == "heat_pump":
                for limit in model.own_blocks[group.name].own_constraints.values():
                    if limit.limit is not None and limit.limit.column == "store_mwh":
                        self._scale_rows(limit, stores, -limit.relation.body.constant, -1)
        x, is_owned = self._last_values()
        for part, prefix, rows in parts:
            for name, constraint in list(part.own_constraints.items()):
                if name.startswith(prefix):
                    self._scale_constraint(part, name, constraint, rows, x, is_owned)
            for name, variable in list(part.own_variables.items()):
                if name.startswith(prefix):
                    self._scale_fixed(part, name, variable, rows)
            if part.own_cost.shape:
                self._scale_cost(part, rows, x)

    def _places(self, table: str, index: pd.Index) -> Array:
        places = {c.element: n for n, c in enumerate(self._units) if c.table == table}
        return np.array([places.get(element, NONE) for element in index], int)

    def _rise(self, places: Array, factors: Array) -> Expression:
        """Return factors x (r - 1) in the candidates' cells, and zero in the others."""
        columns = np.broadcast_to(np.append(self.size.columns, NONE)[places], factors.shape)
        return (Expression.of_columns(columns) - (columns != NONE) * 1.0) * factors

    def _scale_rows(self, rows: Constraint, places: Array, factors: Array, sign: int = 1) -> None:
        body, sense = rows.relation
        rows.relation = Relation(body + self._rise(places, sign * factors * rows.where), sense)

    def _scale_constraint(
        self, block: Block, name: str, rows: Constraint, places: Array, x: Array, is_owned: Array
    ) -> None:
        body, curves = rows.relation.body, rows.curves
        cells, factors = rows.where & (places != NONE), body.constant.copy()
        if not cells.any():
            return
        squares = body.terms.select(body.terms.right != NONE)
        if len(squares.row) and rows.limit is not None and not self._is_near:
            p, q = np.full((2, body.constant.size), NONE)
            p[squares.row[::-1]], q[squares.row] = squares.left[::-1], squares.left
            along, across = (
                Expression.of_columns(columns.reshape(body.shape)) for columns in (p, q)
            )
            reach = np.sqrt(np.where(cells, -factors, 0)) * np.cos(np.pi / _SIDES)
            for side, angle in enumerate(np.pi * (2 * np.arange(_SIDES) + 1) / _SIDES):
                edge = np.cos(angle) * along + np.sin(angle) * across - self._rise(places, reach)
                block.require(f"{name}_side_{side}", edge <= reach, cells, rows.labels)
            rows.where = rows.where & ~cells
            return
        if len(squares.row) or len(curves.row):
            self.is_linear = False
            at_last = x[curves.column] * is_owned[curves.column]
            np.add.at(
                factors.reshape(-1), curves.row, curves.values(x) - curves.slopes(x) * at_last
            )
        self._scale_rows(rows, places, factors * (2 if len(squares.row) else 1))

    def _scale_fixed(self, block: Block, name: str, variable: Variable, places: Array) -> None:
        values = np.where(variable.is_fixed() & (places != NONE), variable.values(), 0.0)
        if values.any():
            variable.unfix(values != 0)
            scaled = variable - self._rise(places, values) == values
            block.require(f"{name}_by_size", scaled, values != 0, variable.labels)

    def _scale_cost(self, block: Block, places: Array, x: Array) -> None:
        """c x² / r is about c (2 a x - a² r + (x - a r)²), where a is the last x / r."""
        cost = block.own_cost
        added, terms = self._rise(places, cost.constant), cost.terms
        owner = np.broadcast_to(places, cost.shape).ravel()[terms.row]
        row, left, _, factor = squares = terms.select((terms.right != NONE) & (owner != NONE))
        if len(row):
            self.is_linear, count = False, len(row)
            size = self.size.columns[places[row % len(places)]]
            typical = np.broadcast_to(block.own_typical, cost.shape).ravel()[row]
            rest = block.add_variable("rest", typical, labels=np.arange(count), has_time=False)
            a, none = x[left], np.full(count, NONE)
            defined = rest == Expression.of_columns(left) - a * Expression.of_columns(size)
            block.require("rest_sum", defined, labels=np.arange(count))
            new = Terms.join(
                squares._replace(factor=-factor),
                Terms(row, left, none, 2 * factor * a),
                Terms(row, size, none, -factor * a**2),
                Terms(row, rest.columns, rest.columns, factor),
            )
            added += Expression(np.zeros(cost.shape), new)
        block.own_cost = cost + added
        self._model.add_cost(added)

    def _sizes_of(self, variable: Variable, sizes: Array) -> Array:
        return np.append(sizes, 1.0)[self._owned.get(id(variable), NONE)]

    def _last_values(self) -> tuple[Array, Array]:
        """Return by column the last dispatch at the present sizes, and mark the candidates'."""
        x, is_owned = np.zeros((2, self._model.own_width + 1))
        for variable in self._model.own_variables:
            if (last := self._last.get(variable.component.name)) is not None:
                values = last.reindex(columns=variable.labels).fillna(0.0).to_numpy()
                x[variable.columns] = values * self._sizes_of(variable, self._given)
            is_owned[variable.columns] = self._owned.get(id(variable), NONE) != NONE
        return x, is_owned

    @property
    def _given(self) -> Array:
        return np.array(list(self._units.values()))

    def per_unit(self) -> PerUnit:
        """Return the solved dispatch of one unit of each candidate, and the sensed voltages."""
        sizes = self._given * np.maximum(self.size.values(), 1e-9)
        return {
            variable.component.name: pd.DataFrame(
                variable.values() / self._sizes_of(variable, sizes), columns=variable.labels
            )
            for variable in self._model.own_variables
            if id(variable) in self._owned or variable.component.name.endswith("curves.u")
        }

    def sized_market(self) -> Market:
        """Return the market with the limits of the solved sizes, to read the solution with."""
        groups, ratio = [], np.append(self.size.values(), 1.0)
        x = np.append(self._model.own_values(), 0.0)
        for group in self._market.participants:
            block = self._model.own_blocks[group.name]  # which knows only its own variables
            block.own_cost = Expression(block.own_cost.value(x))
            rows, stores = (ratio[self._places(t, group.index)] for t in (group.table, HEAT_STORE))
            data = {
                name: values * rows ** size_exponent(name) if size_exponent(name) else values
                for name, values in group.data.items()
            }
            if group.name == "heat_pump":
                data |= {name: data[name] * stores for name in ("store_mwh", "max_e_mwh")}
            groups.append(replace(group, data=data))
        return replace(self._market, participants=groups)


def _is_block_of(name: str, group: str) -> bool:
    return name in (group, f"called_up_{group}", f"called_down_{group}")
