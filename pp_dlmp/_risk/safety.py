"""What a safe schedule pays for its safety, and whose forecast is the cause."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from .._inputs.tables.findings import counted
from .._types import Array
from .outcomes import Outcomes, Place, excess_at

_PLACE = ["table", "column", "element", "phase", "step"]
_ELEMENTS_AT_ONCE = 250


@dataclass(frozen=True, repr=False, eq=False)
class Safety:
    """The safety margins of a schedule and their cost, found in `result.risk`.

    `run_market(net, risk=...)` tightens the grid's limits by margins, until each limit holds at
    each step in all but the share `level` of the samples.

    Attributes:
        level: The `risk` that was asked for.
        welfare_cost: The welfare lost against the schedule without margins, in money.
        rounds: The number of clearings that it took.
    """

    level: float
    welfare_cost: float
    rounds: int
    _binding: pd.DataFrame
    _outcomes: Outcomes

    @cached_property
    def margins(self) -> pd.DataFrame:
        """The tightened limits that bind, with one row for each limit and step.

        The columns are `table`, `column`, `element`, `step`, the net's own `limit`, the `margin` in
        the same unit, and the `shadow_price`. In three phases, `phase` follows `element`.
        """
        return self._outcomes.without_idle_phase(self._margins)

    @cached_property
    def _margins(self) -> pd.DataFrame:
        table = self._binding.groupby([*_PLACE, "limit"], as_index=False)["shadow_price"].sum()
        tightened = table["limit"].to_numpy(float)
        limit = tightened.copy()
        for step, rows in table[table["step"] >= 0].groupby("step"):
            by_key = self._outcomes.scheduled_at(int(str(step)))
            for row, (key, element) in zip(rows.index, _places(rows), strict=True):
                if key in by_key and element in (limits := by_key[key]).index:
                    limit[row] = limits.limit[limits.index.get_loc(element)]
        table["limit"], is_tightened = limit, ~np.isclose(limit, tightened, 1e-9, 1e-12)
        table.insert(len(_PLACE) + 1, "margin", np.abs(limit - tightened))
        return table[is_tightened].sort_values("step", kind="stable", ignore_index=True)

    @cached_property
    def causes(self) -> pd.DataFrame:
        """The welfare cost, shared out among the elements whose forecasts are uncertain.

        The columns are `table`, `element`, `share` and `welfare_cost`, the largest share first.
        Each margin counts by its size times its shadow price. It is split by what each element adds
        to the limited quantity in the worst samples. The shares are NaN if there is a cost but no
        margin binds.

        A share is negative if that error tends to offset the others.
        """
        deviations = self._outcomes.deviations
        who = [(d.group.table, element) for d in deviations for element in d.elements]
        blame = np.zeros(len(who))
        for step, limits in self._margins.groupby("step"):
            shares = self._shares(int(str(step)), limits)
            blame += (limits["margin"] * limits["shadow_price"]).to_numpy(float) @ shares
        table = pd.DataFrame(who, columns=["table", "element"])
        table["share"] = blame / (blame.sum() or (np.nan if self.welfare_cost else 1.0))
        # An element has a row for each of its phases.
        table = table.groupby(["table", "element"], sort=False).sum(min_count=1).reset_index()
        table["welfare_cost"] = table["share"] * self.welfare_cost
        return table.sort_values("share", ascending=False, kind="stable", ignore_index=True)

    def _shares(self, step: int, limits: pd.DataFrame) -> Array:
        """Return, limits x elements, each one's share of the sum of dg/dP dP + dg/dQ dQ.

        The slopes of the excess g are those at the schedule. dP and dQ are the element's mean
        deviations in the samples that reach the limit.
        """
        outcomes, places = self._outcomes, _places(limits)
        flow, more_mva = outcomes.flow_at(step), outcomes.more_mva(step)

        def excess(withdrawals: Array) -> Array:
            batches = outcomes.in_batches(step, flow, withdrawals)
            return np.hstack([excess_at(batch.constraints, places) for batch in batches])

        scheduled, count = excess(np.zeros((len(more_mva), 1))), len(more_mva)
        deciding = np.argsort(-excess(more_mva), axis=1)[:, : outcomes.allowed + 1]
        added = np.zeros((len(limits), count))
        for part, unit in ((np.real, 1), (np.imag, 1j)):
            size, typical = (
                np.abs(part(more_mva)).mean(axis=1),
                part(more_mva)[:, deciding].mean(axis=2).T,
            )
            moving = np.flatnonzero(size)
            for some in (
                np.array_split(moving, len(moving) // _ELEMENTS_AT_ONCE + 1) if len(moving) else ()
            ):
                nudges = np.zeros((count, len(some)), complex)
                nudges[some, np.arange(len(some))] = unit * size[some] / 10
                slopes = (excess(nudges) - scheduled) / (size[some] / 10)
                added[:, some] += slopes * typical[:, some]
        total = added.sum(axis=1, keepdims=True)
        return np.divide(added, total, out=np.zeros_like(added), where=total != 0)

    def __repr__(self) -> str:
        return (
            f"Safe at a risk of {self.level:.3g} in {counted(self._outcomes.count, 'sample')}; "
            f"that costs {self.welfare_cost:,.2f} of welfare"
        )


def _places(limits: pd.DataFrame) -> list[Place]:
    rows = limits[_PLACE[:4]].itertuples(index=False)
    return [((table, column, phase), element) for table, column, element, phase in rows]
