"""The object that run_envelopes returns."""

import os
from functools import cached_property

import numpy as np
import pandas as pd

from .._inputs.grid.phases import has_single_phases
from .._inputs.tables.cells import names_of
from .._inputs.tables.findings import counted
from .._market.causes import NO_LIMITS, missing_limits, without_limits
from .._market.market import Market
from .._results.result import MarketResult
from .._results.whole_files import as_csv, write_whole
from .._types import Array, Net
from .applying import apply_envelopes
from .assumptions import assumed_by, in_words, remedy_for
from .csv_file import by_customer_and_time
from .members import Customer
from .search import Allocation, find_envelopes

_DIRECTIONS = ["export", "import"]


class Envelopes:
    """Each customer's limits on export and import, as `run_envelopes` returns them.

    Attributes:
        table: The table of the net whose rows are the customers.
        fairness: How the grid's room was shared.
        names: Each customer's name, by its index in that table.
        export_mw: The most that each may feed in, as steps x customers. It is never negative.
        import_mw: The most that each may draw, likewise.
        asked_export_mw: The most that each could feed in.
        asked_import_mw: The most that each could draw.
        limits: One row for each envelope that is less than was asked, with `step`, `customer`,
            `direction`, `envelope_mw` and `asked_mw`. The limit that sets it is in `table`,
            `column`, `element` and `limit`, and in three phases `phase`.
        broken_limits: The limits that break even with envelopes of zero, with the `step` and the
            `value` that they reach. The envelopes do not add to those. As a rule it is empty.
        withheld_mwh: The energy that was asked for and not granted, for "export" and "import".
    """

    def __init__(
        self,
        table: str,
        fairness: str,
        customers: list[Customer],
        allocation: Allocation,
        result: MarketResult,
        market: Market,
    ) -> None:
        self.table, self.fairness, self._customers = table, fairness, customers
        self._allocation, self._result, self._market = allocation, result, market
        self._net, self._horizon = result._net, market.horizon
        index = pd.Index([row for _, row in customers])
        self.names = pd.Series(names_of(self._net[table].loc[index]), index, name="name")

        def by_direction(mw: Array) -> list[pd.DataFrame]:
            return [pd.DataFrame(half, self._horizon.index, index) for half in np.hsplit(mw, 2)]

        granted, asked, limits, broken = allocation
        self.export_mw, self.import_mw = by_direction(granted)
        self.asked_export_mw, self.asked_import_mw = by_direction(asked)
        withheld = (asked - granted).sum(axis=0).reshape(2, -1).sum(axis=1)
        self.withheld_mwh = pd.Series(withheld * self._horizon.step_hours, _DIRECTIONS)
        cells = tuple(limits[name].to_numpy(int) for name in ("step", "envelope"))
        side, customer = np.divmod(cells[1], len(index))
        whose = {
            "step": cells[0],
            "customer": index[customer],
            "direction": np.take(_DIRECTIONS, side),
        }
        sizes = {"envelope_mw": granted[cells], "asked_mw": asked[cells]}
        idle = [] if market.grid.phase_nodes else ["phase"]
        self.limits = pd.DataFrame(whose | sizes).join(
            limits.drop(columns=["step", "envelope", *idle])
        )
        self.broken_limits = broken.drop(columns=idle)

    @cached_property
    def assumed(self) -> pd.DataFrame:
        """The settings and schedules that were chosen for the rest of the grid.

        The envelopes are safe only with these. There is a row for each `table`, `element`, `column`
        and `step`, with its `value`: the positions of taps and shunts that move, the `vm_pu` of a
        controllable ext_grid, and the `p_mw` and `q_mvar` of all others that are dispatched.
        """
        return assumed_by(self._result, self._market, self._customers)

    @cached_property
    def fairness_cost_mwh(self) -> float:
        """The energy that `fairness="max_total"` would grant beyond these envelopes.

        The first use works out those envelopes.
        """
        if self.fairness == "max_total" or not len(self.limits):
            return 0.0
        most = find_envelopes(self._result, self._customers, "max_total", self._market).granted_mw
        more_mw = (most - self._allocation.granted_mw).sum(axis=1).clip(0)
        return float(more_mw.sum() * self._horizon.step_hours)

    def apply(self, net: Net) -> None:
        """Write the envelopes into a net as limits, which any later clearing keeps.

        A site gets profiles of `max_export_mw` and `max_import_mw`, and a dispatched row profiles
        of `min_p_mw` and `max_p_mw`. Fixed infeed beyond an envelope is cut by a profile of its
        `scaling`, and so is fixed load that no other member could supply. A warning says how much
        load that is, since later results do not count it as shed.

        Args:
            net: The net of these envelopes, or a copy of it. It is changed in place.
        """
        apply_envelopes(net, self._net, self._market, self._customers, self._allocation.granted_mw)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write a row for each customer and step, with the kW granted and the limit that sets them.

        The columns are `customer`, its index, `step`, `time`, `export_kw`, `import_kw`, the same
        two as asked, `export_set_by` and `import_set_by`. Powers are rounded down to whole watts.
        If anything is `assumed`, the column `assumes` names it.
        A name that a spreadsheet would take for a formula gets a leading apostrophe.

        Args:
            path: The file to write. It is written whole or not at all.
        """
        write_whole(path, as_csv(by_customer_and_time(self)), "the envelopes")

    @property
    def _is_safe(self) -> bool:
        return self.broken_limits.empty and missing_limits(self._net) != NO_LIMITS

    def _cautions(self) -> list[str]:
        """Return what the verdict rests on."""
        missing, cautions = missing_limits(self._net), []
        if missing and (missing != NO_LIMITS or len(self.broken_limits)):
            cautions.append(without_limits(missing))
        if len(self.assumed):
            cautions.append(f"The envelopes assume {in_words(self.assumed)}. `assumed` lists all.")
        return cautions

    def _verdict(self) -> str:
        if self._is_safe and not self._market.grid.phase_nodes and has_single_phases(self._net):
            return (
                "The limits hold only in a balanced model. Some elements are on single phases, so "
                "work the envelopes out in three phases before you publish them."
            )
        if self._is_safe:
            return "Every limit holds wherever in its envelope each customer is."
        if not len(broken := self.broken_limits):
            return without_limits(NO_LIMITS)
        row = broken.loc[(broken["value"] / broken["limit"] - 1).abs().fillna(np.inf).idxmax()]
        what = "{table} {element} reaches {value:.4g} against a {column} of {limit:g}".format(**row)
        remedy = remedy_for(broken.loc[[row.name]], self._market, self._customers, self.assumed)
        steps = counted(broken["step"].nunique(), "step")
        return (
            f"The envelopes cannot make the grid safe at {steps}. With envelopes of zero, "
            f"{what if row['column'] else 'there is no power flow'} at step {row['step']}. "
            f"{remedy}. `broken_limits` lists all."
        )

    def __repr__(self) -> str:
        size = f"{counted(len(self.names), 'customer')} x {counted(self._horizon.steps, 'step')}"
        lines = [f'Envelopes for {size} of net.{self.table}, with fairness "{self.fairness}"']
        asked = self.asked_export_mw, self.asked_import_mw
        for direction, asked_mw in zip(_DIRECTIONS, asked, strict=True):
            if not (asked_kwh := 1e3 * asked_mw.to_numpy().sum() * self._horizon.step_hours):
                continue
            cut = self.limits[self.limits["direction"] == direction]
            granted_kwh = asked_kwh - 1e3 * self.withheld_mwh[direction]
            line = f"{direction.title()}: {granted_kwh:,.1f} of {asked_kwh:,.1f} kWh granted"
            if len(cut):
                table, column, element = cut.value_counts(["table", "column", "element"]).index[0]
                cause = f"{column} of {table} {element}" if column else "the lack of a power flow"
                line += f"; {counted(cut['customer'].nunique(), 'customer')} cut, to as little as "
                line += f"{1e3 * cut['envelope_mw'].min():,.2f} kW, most often by {cause}"
            lines.append(line)
        if self.fairness_cost_mwh:
            lines.append(f"Fairness costs {1e3 * self.fairness_cost_mwh:,.1f} kWh")
        return "\n".join([*lines, self._verdict(), *self._cautions()])
