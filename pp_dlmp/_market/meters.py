"""Sites: elements behind one meter, whose net power has limits, a fee and a peak charge."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from difflib import get_close_matches

import numpy as np
import pandas as pd

from .._inputs.market.sites import (
    COLUMNS,
    FEE,
    MAX_EXPORT,
    MAX_IMPORT,
    MEMBER_COLUMN,
    PEAK_PRICE,
    TABLE,
    has_sites,
    site_names,
)
from .._inputs.series.horizon import Horizon
from .._inputs.tables.cells import element_tables
from .._inputs.tables.reader import Reader
from .._optimise.blocks import Model
from .._optimise.expressions import NONE, Expression, add_at
from .._optimise.limits import SITE, Limit
from .._participants.base import Participants, Unoffered
from .._participants.dispatch import Dispatch
from .._participants.fixed import POWER_OF, FixedElements
from .._participants.history import Window
from .._types import Array

_MEMBER_TABLES = (*POWER_OF, "gen")
PEAK_SO_FAR = "peak_so_far_mw"  # in a window, the import that earlier steps have paid for


@dataclass(frozen=True)
class Sites:
    """`data` is steps x sites. `members` gives by table each member's place in `index`."""

    horizon: Horizon
    index: pd.Index = field(default_factory=lambda: pd.RangeIndex(0))
    data: dict[str, Array] = field(default_factory=dict)
    members: dict[str, pd.Series] = field(default_factory=dict)

    def window(self, window: Window) -> Sites:
        """Return the sites over some steps, with the peak before those paid for."""
        data = {name: values[window.steps] for name, values in self.data.items()}
        if self.has_peak_charge.any():
            imports = data[PEAK_SO_FAR][:1], window.past(TABLE, "p_mw", self.index)
            so_far_mw = np.nanmax(np.vstack(imports), axis=0)
            data[PEAK_SO_FAR] = np.broadcast_to(so_far_mw, data[PEAK_SO_FAR].shape)
        return replace(self, horizon=self.horizon.part(window.start, window.stop), data=data)

    @property
    def has_peak_charge(self) -> Array:
        return self.data.get(PEAK_PRICE.name, np.zeros((1, len(self.index))))[0] > 0

    def places(self, group: Participants | FixedElements) -> Array:
        """Return the site of each element, as a place in `index`, or NONE."""
        if isinstance(group, Unoffered):
            return group[MEMBER_COLUMN][0]
        site_of = self.members.get(group.table, pd.Series(dtype=int))
        return site_of.reindex(group.index, fill_value=NONE).to_numpy()

    def add_meters(
        self, model: Model, groups: Iterable[Participants], fixed: Iterable[FixedElements]
    ) -> None:
        """Add p = Σ the members' withdrawals in MW, between the export and the import limit.

        The fee, in money per MWh, is paid on max(p, 0) h. The peak price, in money per MW, is paid
        once on the highest p.
        """
        if not len(self.index):
            return
        fixed_mw = self._sum((group, group.withdrawal_mva.real) for group in fixed)
        taken, size = Expression(fixed_mw), np.abs(fixed_mw).max(axis=0) + 1e-6
        steps, count = fixed_mw.shape
        for group in groups:
            place = self.places(group)
            cells = np.where(place == NONE, NONE, np.arange(steps)[:, None] * count + place)
            power = model.own_blocks[group.name].own_variables["p"]
            taken += (group.sign * power).moved(cells, fixed_mw.shape)
            size += np.bincount(place[place != NONE], group.typical_mw[place != NONE], count)
        block = model.add_block(TABLE, steps, self.index, size)
        p = block.add_variable("p")
        block.require("p_sum", p == taken)
        for name, column, net_mw in (("import", MAX_IMPORT, p), ("export", MAX_EXPORT, -p)):
            limit = Limit(SITE, TABLE, column.name, self.index, self.data[column.name], True, size)
            block.add_limit(f"{name}_max", net_mw, limit)
        has_fee = self.data[FEE.name] > 0
        imported = block.add_variable("imported", where=has_fee, lower=0)
        block.require("imported_min", imported >= p, has_fee)
        model.add_cost(self.horizon.step_hours * self.data[FEE.name] * imported)
        if (is_charged := self.has_peak_charge).any():
            rise = block.add_variable("peak_rise", has_time=False, where=is_charged, lower=0)
            peak = rise[np.indices(p.shape)[1]] + self.data[PEAK_SO_FAR]
            block.require("peak", p <= peak, is_charged)
            model.add_cost(self.data[PEAK_PRICE.name][0] * rise)

    def net_mw(self, dispatch: Dispatch) -> Array:
        """Return what each meter reads, steps x sites, positive while it imports."""
        flexible = (
            (schedule.participants, schedule.withdrawal_mva.real) for schedule in dispatch.schedules
        )
        return self._sum(
            [*flexible, *((group, group.withdrawal_mva.real) for group in dispatch.fixed)]
        )

    def charges(self, dispatch: Dispatch) -> dict[str, Array]:
        """Return the `import_fee` and any `peak_charge`, in money, steps x sites.

        A step pays for raising the peak, so that any first steps have their own sum.
        """
        p_mw = self.net_mw(dispatch)
        found = {
            "import_fee": self.data.get(FEE.name, 0.0) * p_mw.clip(0) * self.horizon.step_hours
        }
        if self.has_peak_charge.any():
            peaks = np.maximum.accumulate(np.vstack([self.data[PEAK_SO_FAR][:1], p_mw]))
            found["peak_charge"] = self.data[PEAK_PRICE.name] * np.diff(peaks, axis=0)
        return found

    def _sum(self, powers: Iterable[tuple[Participants | FixedElements, Array]]) -> Array:
        totals = np.zeros((self.horizon.steps, len(self.index) + 1))  # the last takes NONE
        for group, p_mw in powers if len(self.index) else ():
            add_at(totals, self.places(group), p_mw)
        return totals[:, :-1]


def read_sites(reader: Reader, fixed: list[FixedElements]) -> Sites:
    """In a net without sites, a column of that name is the user's own label."""
    net, findings = reader.net, reader.findings
    if not has_sites(net) or not len(net[TABLE]):
        return Sites(reader.horizon)
    names, members = site_names(net[TABLE], "name"), {}
    twice = names.duplicated(keep=False).to_numpy()
    problem, remedy = "several sites have this name", "Rename them, and their members' column site"
    findings.flag(TABLE, "name", names.index, twice, problem, remedy)
    place_of = {name: place for place, name in enumerate(names) if name}
    for table, rows in element_tables(net):
        stated = site_names(rows)
        is_member = stated.isin(place_of)
        if table not in _MEMBER_TABLES:
            problem = "has no effect, since only loads, generators and storage share a meter"
            findings.note(table, MEMBER_COLUMN, rows.index[is_member], problem, "Empty the cell")
        elif (stated != "").any():
            members[table] = site_of = stated[is_member].map(place_of).astype(int)
            reader.remember(table, MEMBER_COLUMN, site_of.index, site_of.to_numpy()[None, :])
            for name in stated[~is_member & (stated != "")].unique():
                likely = get_close_matches(name, place_of, 1)
                remedy = f"Write {likely[0]!r} if you meant that" if likely else "Set up that site"
                problem = f"there is no site {name!r}, so it keeps a meter of its own"
                findings.note(table, MEMBER_COLUMN, rows.index[stated == name], problem, remedy)
    is_used = np.isin(np.arange(len(names)), np.concatenate([[], *members.values()]))
    remedy = f"Write its name in the column {MEMBER_COLUMN} of its loads, generators and storage"
    findings.note(TABLE, "name", names.index[~is_used], "has no members", remedy)

    data = {column.name: reader.series(TABLE, column, names.index) for column in COLUMNS}
    varies = np.ptp(data[PEAK_PRICE.name], axis=0) > 0
    findings.flag(TABLE, PEAK_PRICE.name, names.index, varies, "varies by step", "Give one number")
    data[PEAK_SO_FAR] = np.broadcast_to(0.0, data[PEAK_PRICE.name].shape)
    sites = Sites(reader.horizon, names.index, data, members)
    for loads in (group for group in fixed if group.by_voltage is not None):
        wrong = np.any(loads.by_voltage, axis=(0, 1)) & (sites.places(loads) != NONE)
        problem = "a load that depends on the voltage cannot be part of a site"
        remedy = "Set its const_z and const_i shares to 0"
        findings.flag(loads.table, MEMBER_COLUMN, loads.index, wrong, problem, remedy)
    return sites
