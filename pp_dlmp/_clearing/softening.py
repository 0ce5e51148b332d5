"""Elastic mode: limits may break, at a penalty so high that they break only if they must."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from .._market.solution import joined
from .._optimise.blocks import Model
from .._optimise.expressions import Relation
from .._optimise.limits import EXCHANGE, SITE, Limit
from .._optimise.solvers.compiler import Compiled
from .._types import Array

CHANGE_COLUMNS = ["table", "column", "element", "step", "limit", "change"]
_PENALTY = 1e3  # times the dearest variable's typical cost, for a slack of a limit's typical size
_NO_SLACK = 1e-6
_OF_THE_LARGEST = 0.1  # of the penalty: above all costs, but too little to break another limit


def slack_penalty(compiled: Compiled) -> float:
    return _PENALTY * compiled.cost_size


class Softening:
    """An edit that puts limits of some kinds in elastic mode, and reports how far they broke.

    A limit g(x) <= b becomes g(x) <= b + typical s, with a slack s >= 0 that has no unit and adds
    penalty x s to the cost. This l1 penalty is exact: once it exceeds every multiplier, the slacks
    are zero wherever they can be (Nocedal and Wright, Numerical Optimization, section 17.2).

    Flexible demand can break a connection's limit at any step for the same penalty. With `evenly`,
    the largest slack costs a little more, so the excess is spread and a constant limit rises least.
    """

    def __init__(self, kinds: tuple[str, ...], evenly: bool = False) -> None:
        self._kinds, self._evenly = kinds, evenly

    def __call__(self, model: Model) -> None:
        model.activate_limits(freeing=self._kinds)
        self._model, self._softened, self.price = model, [], slack_penalty(Compiled(model))
        for block, rows in list(model.own_constraints()):
            if (limit := rows.limit) is not None and limit.kind in self._kinds and rows.where.any():
                name, (body, sense) = f"{rows.component.local_name}_slack", rows.relation
                where = rows.where & limit.is_given
                slack = block.add_variable(
                    name, 1.0, labels=rows.labels, has_time=where.ndim > 1, where=where, lower=0
                )
                excess = body if limit.upper else -body
                rows.relation = Relation(
                    body - (1 if limit.upper else -1) * limit.typical * slack, sense
                )
                model.add_cost(self.price * slack)
                model.own_slacks.append(slack)
                if self._evenly and limit.kind in (EXCHANGE, SITE) and where.ndim > 1:
                    cells: dict[str, Any] = {"labels": rows.labels, "where": where.any(axis=0)}
                    most = block.add_variable(f"{name}_most", 1.0, has_time=False, lower=0, **cells)
                    at_steps = most[np.indices(where.shape)[1]]
                    block.require(f"{name}_max", slack <= at_steps, where, rows.labels)
                    model.add_cost(_OF_THE_LARGEST * self.price * most)
                self._softened.append((limit, rows.where, excess))

    def changes(self, others: Iterable[tuple[Limit, Array]] = ()) -> pd.DataFrame:
        """`others` are limits outside the model, each with the excess over its bound."""
        x, tables = self._model.own_values(), []
        in_model = ((limit, where * excess.value(x)) for limit, where, excess in self._softened)
        for limit, excess in (*in_model, *others):
            breaks = excess > _NO_SLACK * limit.typical
            with np.errstate(invalid="ignore"):  # where there is no limit
                tables.append(limit.table_of(breaks, change=limit.change_for(excess)))
        # Of a branch's two ends, the worse one counts.
        changes = joined(tables, CHANGE_COLUMNS).sort_values("change", key=abs, ascending=False)
        return changes.drop_duplicates(CHANGE_COLUMNS[:4], ignore_index=True)
