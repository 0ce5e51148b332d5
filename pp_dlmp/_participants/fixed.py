"""Elements whose power is given: they pay the price, but do not answer it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._inputs.tables.reader import Column, Reader, compact
from .._types import Array

_Cells = Callable[..., Array]


@dataclass(frozen=True)
class FixedElements:
    table: str
    index: pd.Index
    node: Array
    withdrawal_mva: Array  # complex, steps x elements
    powers: dict[str, Array]  # the cells that it is proportional to
    # The parts of the withdrawal that go with the voltage and with its square
    by_voltage: Array | None = None
    overrules_table: bool = False  # so that a power flow must be told `powers`
    share: Array | float = 1.0  # of each row's power, if the row is split by phase

    def only_while(self, runs: Array) -> FixedElements:
        if runs.all():
            return self
        powers = {column: cells * runs for column, cells in self.powers.items()}
        mva = self.withdrawal_mva * runs
        return replace(self, withdrawal_mva=mva, powers=powers, overrules_table=True)

    def at_voltage(self, vm_pu: Array) -> FixedElements:
        """Return what they draw at these voltages, steps x nodes, as constant powers."""
        if self.by_voltage is None:
            return self
        vm_pu = vm_pu[:, self.node]
        mva = self.withdrawal_mva + (self.by_voltage * np.array([vm_pu - 1, vm_pu**2 - 1])).sum(0)
        return replace(self.withdrawing(mva), by_voltage=None, share=1.0)

    def withdrawing(self, mva: Array) -> FixedElements:
        """Return the loads with this withdrawal, in place of that in their table."""
        powers = {"p_mw": mva.real, "q_mvar": mva.imag, "scaling": np.ones(mva.shape)}
        return replace(self, withdrawal_mva=mva, powers=powers, overrules_table=True)

    def part(self, shares: Array) -> FixedElements:
        """Return these shares of voltage-dependent elements, without those that have none."""
        assert self.by_voltage is not None
        kept, share = shares > 0, shares[shares > 0]
        powers = {column: cells[:, kept] * share for column, cells in self.powers.items()}
        power, by_voltage = (
            mva[..., kept] * share for mva in (self.withdrawal_mva, self.by_voltage)
        )
        facts = self.index[kept], self.node[kept], power, powers, by_voltage
        return FixedElements(self.table, *facts, self.overrules_table, share)

    def window(self, steps: slice) -> FixedElements:
        return replace(
            self,
            withdrawal_mva=self.withdrawal_mva[steps],
            powers={column: cells[steps] for column, cells in self.powers.items()},
            by_voltage=None if self.by_voltage is None else self.by_voltage[:, steps],
        )

    def at(self, steps: Array, kept: Array, node: Array) -> FixedElements:
        powers = {column: cells[steps][:, kept] for column, cells in self.powers.items()}
        mva = self.withdrawal_mva[steps][:, kept]
        return replace(self, index=self.index[kept], node=node, withdrawal_mva=mva, powers=powers)


def _plain(cells: _Cells) -> Array:
    return (cells("p_mw") + 1j * cells("q_mvar")) * cells("scaling")


def _three_phases(cells: _Cells) -> Array:
    phases = (cells(f"p_{phase}_mw") + 1j * cells(f"q_{phase}_mvar") for phase in "abc")
    return sum(phases) * cells("scaling")


def _ward(cells: _Cells) -> Array:
    return cells("ps_mw") + 1j * cells("qs_mvar")


def _motor(cells: _Cells) -> Array:
    mechanical = cells("pn_mech_mw") * cells("loading_percent") * cells("scaling")
    p = mechanical / cells("efficiency_percent", above=0)
    return p + 1j * np.abs(p) * np.tan(np.arccos(cells("cos_phi", above=0, at_most=1)))


POWER_OF = {
    "load": _plain,
    "sgen": _plain,
    "storage": _plain,
    "motor": _motor,
    "ward": _ward,
    "xward": _ward,
    "asymmetric_load": _three_phases,
    "asymmetric_sgen": _three_phases,
}


def read_fixed(reader: Reader, table: str, index: pd.Index, node: Array) -> FixedElements:
    powers = {}

    def cells(name: str, **rules: float) -> Array:
        values = reader.series(table, Column(name, **rules), index)  # type: ignore[arg-type]
        if name.endswith(("_mw", "_mvar")):
            powers[name] = values
        return compact(values)

    power = np.broadcast_to(POWER_OF[table](cells), (reader.horizon.steps, len(index)))
    return FixedElements(table, index, node, -power if table.endswith("sgen") else power, powers)
