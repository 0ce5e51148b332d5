"""The grid's users and the new plants, as one model without the grid and without its costs."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from .._inputs.tables.reader import Reader
from .._market.market import Market
from .._market.model import add_users, integer_variables
from .._optimise.blocks import Model
from .._optimise.expressions import NONE
from .._optimise.solvers.compiler import Compiled
from .._participants.base import Participants
from .._participants.elastic_load import ElasticLoads
from .._participants.shedding import VALUE_COLUMN, SheddableLoads
from .._types import Array
from .inverters import Inverters
from .supply import balancing


class Users:
    """They withdraw `demand` + `taken` x in MVA, flat over steps x terminals.

    That leaves out the `inverters`, which answer the voltage, and what sources supply. Each of the
    new plants withdraws `of_plants` x, flat over steps x plants. It has the common `size`, and may
    be `curtailed` by up to a share of its energy.
    """

    def __init__(self, market: Market, profile: Array, plants: int, share: float) -> None:
        self.market, self.model = market, Model("hosting")
        injections, steps = market.injection_bounds(), market.horizon.steps
        self.network = network = market.grid.nodal(
            injections, np.ones(market.grid.node_count, bool), False
        )
        p, q = add_users(self.model, market, injections, True)
        self.typical_mw = float(network.size_mva[network.sources].max()) / plants
        block = self.model.add_block("plants", steps, np.arange(plants), self.typical_mw)
        size = block.add_variable(
            "size", self.typical_mw, labels=np.zeros(1, int), has_time=False, lower=0
        )
        curtailed = block.add_variable("curtailed", lower=0)
        available = np.abs(profile)[:, None] * size[np.zeros(curtailed.shape, int)]
        block.require("curtailed_max", curtailed <= available)
        by_plant = (curtailed - share * available).moved(np.indices(curtailed.shape)[1], (plants,))
        block.require("curtailed_share", by_plant <= 0)
        self.free_sources = network.sources[np.isnan(network.source_vm_pu)]
        vm_pu = block.add_variable(
            "vm_pu", 0.1, labels=self.free_sources, has_time=False, lower=0.5, upper=2.0
        )
        self.size, self.curtailed, self.vm_pu = size.columns[0], curtailed.columns, vm_pu.columns
        self.compiled = Compiled(self.model)
        self.ranges, width = self.compiled.ranges.copy(), len(self.compiled.typical)
        self.unmet = self._forbid_shedding()

        self.of_plants = (np.sign(profile)[:, None] * (curtailed - available)).terms.split(
            (steps * plants, width)
        )[0]
        self.inverters = Inverters(market, self.model)
        is_counted = np.ones(width)
        is_counted[self.inverters.columns] = 0.0
        for group in self.groups:
            for name, balances in zip("pq", balancing(group), strict=True):
                is_counted[self.columns(group, name)[:, balances]] = 0.0
        shape = p.constant.size, width
        self.demand = np.ravel(p.constant + 1j * q.constant)
        taken = p.terms.split(shape)[0] + 1j * q.terms.split(shape)[0]
        is_fixed = self.ranges[0] == self.ranges[1]
        self.demand += taken @ (np.where(is_fixed, self.ranges[0], 0.0) * is_counted)
        self.taken = sparse.csr_array(taken * (is_counted * ~is_fixed))
        self.taken.eliminate_zeros()
        self.integers = np.concatenate(
            [np.zeros(0, int), *(v.columns[v.present] for v in integer_variables(self.model))]
        )
        self.shifts = np.zeros((steps, 0), int)
        if market.taps.chosen:
            self.shifts = self.model.own_blocks["taps"].own_variables["shift"].columns

        # What a distance from the usual operation counts, in MW for each unit of a variable
        self.effort = 1.0 * (np.bincount(self.taken.indices, minlength=width) > 0)
        self.effort[self.inverters.chosen] = self.effort[self.curtailed] = 1.0
        self.effort[self.shifts], self.effort[self.vm_pu] = 0.1 * self.typical_mw, self.typical_mw
        self.effort[self.unmet] = 10 / market.horizon.step_hours

    @property
    def groups(self) -> list[Participants]:
        return [self.market.upstream, *self.market.participants]

    def columns(self, group: Participants, name: str) -> Array:
        return self.model.own_blocks[group.name].own_variables[name].columns

    def of_blocks(self, *names: str) -> Array:
        """Mark the variables of those of these blocks that exist."""
        marked = np.zeros(len(self.effort), bool)
        for name in set(names) & set(self.model.own_blocks):
            for variable in self.model.own_blocks[name].own_variables.values():
                marked[variable.columns[variable.columns != NONE]] = True
        return marked

    def _forbid_shedding(self) -> Array:
        """Return the columns of what cars go without, which some cannot avoid."""
        unmet = [np.zeros(0, int)]
        for group in self.market.participants:
            variables = self.model.own_blocks[group.name].own_variables
            p = variables["p"].columns
            if isinstance(group, SheddableLoads):
                self.ranges[0, p] = self.ranges[1, p]
            elif isinstance(group, ElasticLoads):  # it follows prices from 0 to that of lost load
                least = np.fmax(self.ranges[0, p], group._wanted_mw(group[VALUE_COLUMN]))
                most = np.maximum(group.power_range()[1], self.ranges[0, p])
                self.ranges[:, p] = np.minimum(least, most), most
            elif (variable := variables.get("stay_unmet")) is not None:
                unmet.append(variable.columns[variable.present])
        return np.concatenate(unmet)

    def as_given(self, reader: Reader) -> Array:
        """Return the x of the net's own set-points, with all of the wind and the sun."""
        x = np.zeros(len(self.effort))
        vm_pu = np.ones((self.market.horizon.steps, self.market.grid.node_count))
        for group in self.groups:
            p_mw, q_mvar, scaling, held = (
                np.nan_to_num(reader.peek(group.table, column, group.index), nan=default)
                for column, default in (("p_mw", 0), ("q_mvar", 0), ("scaling", 1), ("vm_pu", 1))
            )
            is_renewable = group.data.get("is_renewable", False)
            x[self.columns(group, "p")] = np.where(
                is_renewable, group.power_range()[1], p_mw * scaling
            )
            x[self.columns(group, "q")] = q_mvar * scaling
            if group.sets_voltage:
                vm_pu[:, group.node] = held
        at_sources = abs(self.network.terminals[self.free_sources])
        is_fed = np.resize(np.isin(np.arange(vm_pu.shape[1]), self.market.grid.sources), vm_pu.size)
        x[self.vm_pu] = at_sources @ (vm_pu.ravel() * is_fed) / (at_sources @ is_fed)
        return x

    def unshifted(self, x: Array) -> Array:
        """Return x with batteries at rest, and with no demand moved in time."""
        x = x.copy()
        for group in self.market.participants:
            p, q = self.columns(group, "p"), self.columns(group, "q")
            change = group.unshifted_mw(x[p]) - x[p]
            x[p], x[q] = x[p] + change, x[q] + change * group.reactive_share()
        return x


def without_reserve(market: Market) -> Market:
    market = replace(market, reserves=())
    return market.with_positions({}) if market.taps.positions else market
