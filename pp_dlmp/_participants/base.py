"""The interface that every participant kind implements."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from typing_extensions import Self

from .._inputs.series.horizon import Horizon
from .._inputs.tables.cells import KIND_COLUMN, flags, texts
from .._inputs.tables.reader import Column, Reader, compact
from .._optimise.blocks import Block, Model
from .._optimise.components import Variable
from .._optimise.expressions import Expression
from .._optimise.limits import POWER, Limit
from .._types import Array
from .costs import add_table_costs, at_every_step, has_active_cost, read_costs
from .history import WHOLE, Levels, Window
from .inverters import add_curves_to
from .reserve import RESERVE_COST, add_reserve, held_in, keep_within_power, read_offers

# Converters write limits such as 9999 or 1e9 where there is none.
PLACEHOLDER_MW = 9999.0
MIN_P = Column("min_p_mw", "MW", "Lowest active power", -np.inf)
MAX_P = Column("max_p_mw", "MW", "Highest active power", np.inf)
MAX_S = Column("max_s_mva", "MVA", "Inverter rating, on active and reactive power", np.inf, above=0)
REACTIVE_COLUMNS = (
    Column("min_q_mvar", "Mvar", "Lowest reactive power", -np.inf),
    Column("max_q_mvar", "Mvar", "Highest reactive power", np.inf),
    MAX_S,
)
COMMON_COLUMNS = (*REACTIVE_COLUMNS, RESERVE_COST)
COS_PHI = Column("cos_phi", "", "Power factor, inductive", 1.0, above=0, at_most=1)

_SLACK, _NO_SLACK = "miss_", 1e-6  # the start of a slack's name, and a share of its size
_RUNNING = (
    "min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar", "fixed_p_mw", "cp0_eur", "cq0_eur",
)  # fmt: skip


class Offer(NamedTuple):
    """Active power in MW, in the table's own sign, and what it costs per hour."""

    p: Expression
    cost_per_h: Expression | float = 0.0


class Easing(NamedTuple):
    """Lets targets for energy be missed at a penalty, each by no more than `most_mwh` says."""

    penalty_per_mwh: float
    most_mwh: dict[str, Array]  # by the name of the slack


@dataclass(frozen=True)
class Schedule:
    """What one kind's elements do and what it costs them, steps x elements.

    `details` has a table for each fleet. `missed_mwh` has by slack how far targets were missed.
    """

    participants: Participants
    p_mw: Array
    q_mvar: Array
    cost: Array
    columns: dict[str, Array]
    details: list[pd.DataFrame] = field(default_factory=list)
    missed_mwh: dict[str, Array] = field(default_factory=dict)
    penalty: float = 0.0

    @property
    def withdrawal_mva(self) -> Array:
        return self.participants.sign * (self.p_mw + 1j * self.q_mvar)

    def at(self, steps: Array, kept: Array, node: Array) -> Schedule:
        p_mw, q_mvar, cost = (part[steps][:, kept] for part in (self.p_mw, self.q_mvar, self.cost))
        return Schedule(self.participants.at(steps, kept, node), p_mw, q_mvar, cost, {})

    @property
    def emissions_t(self) -> Array:
        return self.participants.emissions_t(self.p_mw)

    def levels_after(self, step: int) -> Levels:
        """Return the energy in each store, and in each vehicle that is connected at this step."""
        table, index = self.participants.table, self.participants.index.tolist()
        stored = self.columns["e_mwh"][step].tolist() if "e_mwh" in self.columns else []
        levels = {(table, element, WHOLE): e for element, e in zip(index, stored, strict=False)}
        if self.details:
            rows = pd.concat(self.details, keys=index).query("step == @step")
            cells = rows.index.get_level_values(0), rows["stay"], rows["e_mwh"]
            levels |= {(table, fleet, int(stay)): e for fleet, stay, e in zip(*cells, strict=True)}
        return levels


@dataclass(frozen=True)
class Participants:
    """All the elements of one kind. Each array in `data` has a column an element.

    A kind sets `name`, `table` and `columns`, and writes `formulate`. The other methods have
    defaults. Cost rows and reactive power are added here, for every kind alike.
    """

    registry: ClassVar[dict[str, type[Participants]]] = {}
    name: ClassVar[str]
    table: ClassVar[str]
    columns: ClassVar[tuple[Column, ...]]
    results: ClassVar[tuple[Column, ...]] = ()  # the default fills the table's other rows
    limit_kind: ClassVar[str | None] = POWER
    sets_voltage: ClassVar[bool] = False  # in runpp, which then works out its reactive power
    may_hold_reserve: ClassVar[bool] = True
    links: ClassVar[tuple[str, ...]] = ()  # the constraints that tie one step to another

    horizon: Horizon
    index: pd.Index
    node: Array
    data: dict[str, Array]
    typical_mw: Array
    easing: Easing | None = None

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            Participants.registry[cls.name] = cls

    # What a kind writes or may override

    def formulate(self, block: Block) -> Offer:
        """Add the kind's variables, among them `p`, and its constraints to a Pyomo block."""
        raise NotImplementedError

    @classmethod
    def claims(cls, rows: pd.DataFrame) -> Array:
        """Say which rows of the table are of this kind."""
        return controllable_rows(rows, cls.name)

    @classmethod
    def without_offer(cls, reader: Reader, index: pd.Index) -> Array:
        """Mark the claimed rows that state no offer at all, and so stay fixed."""
        return np.zeros(len(index), bool)

    def prepare(self, reader: Reader) -> None:
        """Check `data`, noting faults in `reader.findings`, and add what derives from it."""

    def boundary(self, window: Window) -> dict[str, Array]:
        """Return the entries of `data` that are a window's initial and terminal conditions.

        `self` has the whole horizon. Each entry has one row, or one for each step of the window.
        """
        return {}

    def power_range(self) -> tuple[Array, Array]:
        """Return bounds on active power in MW; they need not be tight."""
        return self["min_p_mw"], self["max_p_mw"]

    def attainable_mw(self) -> Array:
        """Return the lowest and the highest active power that all its limits on power allow."""
        return np.clip(self.power_range(), -self["max_s_mva"], self["max_s_mva"])

    def power_bounds(self) -> tuple[Array, Array]:
        """Return what the grid may count on, for a kind whose power can leave its `power_range`."""
        return self.power_range()

    def member_count(self) -> float:
        """Return how much work the elements are to a solver, counted in batteries."""
        return len(self.index) / 4

    def only_while(self, runs: Array) -> Self:
        """Return the elements with no power and no standing cost wherever `runs` is False."""
        idle = {name: np.where(runs, self[name], 0.0) for name in _RUNNING if name in self.data}
        return replace(self, data=self.data | idle | {"is_live": self.is_live & runs})

    def needed_mw(self) -> Array:
        """Return the demand that is lost if the supply is."""
        return np.maximum(self.power_range()[0], 0) * (self.table == "load")

    @property
    def has_choices(self) -> bool:
        """Say whether there are whole numbers to choose; the next two are used only then."""
        return False

    def build_undecided(self, model: Model) -> Block:
        """Build the block with those numbers as its `own_integers` variables."""
        return self.build(model)

    def decided(self, block: Block) -> Self:
        """Return the elements held to the numbers in such a block."""
        return self

    def emissions_t(self, p_mw: Array) -> Array:
        return np.zeros_like(p_mw)

    def unshifted_mw(self, p_mw: Array) -> Array:
        """Return the power if nothing were moved in time, for the report to compare with."""
        return p_mw

    @property
    def is_curtailable(self) -> bool:
        """Say whether the results are to tell the kinds of `curtailed_mw` apart."""
        return bool(np.any(self.data.get("wanted_mw", 0.0) > 0))

    def curtailed_mw(self, p_mw: Array) -> Array:
        """Return the infeed that is available and not used, as where curves deny a given power."""
        denied = self.data.get("wanted_mw", np.nan) + self.sign * p_mw
        return np.where(self.is_live, np.fmax(denied, 0.0), 0.0)

    def result_columns(self, block: Block) -> dict[str, Array]:
        """Return the columns declared in `results`."""
        return {}

    # What every kind shares

    @classmethod
    def read(cls, reader: Reader, index: pd.Index, node: Array, is_live: Array) -> Self:
        columns = (*cls.columns, *REACTIVE_COLUMNS)
        data = {column.name: reader.series(cls.table, column, index) for column in columns}
        data |= read_costs(reader, cls.table, index) | {"is_live": is_live}
        participants = cls(reader.horizon, index, node, data, np.ones(len(index)))
        participants.prepare(reader)
        if reader.is_actual and "max_p_mw" in data:  # what is available overrules the least power
            data["min_p_mw"] = np.minimum(data["min_p_mw"], data["max_p_mw"])
        for low in (column.name for column in columns if column.name.startswith("min_")):
            if (high := low.replace("min_", "max_")) in data:
                reader.check_order(cls.table, index, data, low, high)
        add_curves_to(participants, reader)
        read_offers(participants, reader)
        data |= at_every_step(data, reader.horizon.steps)
        return participants

    def check_constant(self, reader: Reader, *columns: str) -> None:
        for name in columns:
            varies = compact(self[name]).max(axis=0) > compact(self[name]).min(axis=0)
            self.flag(reader, name, varies, "varies by step", "Give one number")

    def flag(self, reader: Reader, column: str, wrong: Any, problem: str, remedy: str) -> None:
        """Refuse the elements that are `wrong` in a column."""
        reader.findings.flag(self.table, column, self.index, wrong, problem, remedy)

    def __getitem__(self, column: str) -> Array:
        return self.data[column]

    @property
    def sign(self) -> int:
        """1 if the table counts consumption as positive, -1 if generation."""
        return 1 if self.table in ("load", "storage") else -1

    @property
    def is_live(self) -> Array:
        """Mark, steps x elements, where each is in service and its bus supplied."""
        shape = self.horizon.steps, len(self.index)
        return np.broadcast_to(self.data.get("is_live", True), shape)

    def reactive_share(self) -> Any:
        """Return the Mvar that each MW draws along; the reactive limits apply on top of it."""
        if COS_PHI.name in self.data:
            return np.tan(np.arccos(self[COS_PHI.name]))
        return self.data.get("mvar_per_mw", 0.0)

    def held_vm_pu(self) -> Any:
        """Return the voltage that each element holds at its bus, or NaN."""
        return self.data.get("vm_pu", np.nan)

    def window(self, window: Window) -> Self:
        """Return the elements over a window's steps, going on from what happened before it."""
        data = {
            name: values[window.steps] if len(values) > 1 else values
            for name, values in self.data.items()
        }
        horizon = self.horizon.part(window.start, window.stop)
        return replace(self, horizon=horizon, data=data | self.boundary(window))

    def at(self, steps: Array, kept: Array, node: Array) -> Self:
        """Return some of the elements at some of the steps, on other nodes."""
        data = {
            name: (values[steps] if len(values) > 1 else values)[:, kept]
            for name, values in self.data.items()
        }
        horizon = Horizon(len(steps), self.horizon.step_hours)
        return type(self)(horizon, self.index[kept], node, data, self.typical_mw[kept])

    def some(self, part: Array | list[int]) -> Self:
        """Return the elements at these positions on their own."""
        data = {name: values[:, part] for name, values in self.data.items()}
        fields = {name: getattr(self, name)[part] for name in ("index", "node", "typical_mw")}
        return replace(self, data=data, **fields)

    def most_mva(self) -> Array:
        """Return a bound on apparent power."""
        active = np.abs(self.power_bounds()).max(axis=0)
        reactive = np.abs([self["min_q_mvar"], self["max_q_mvar"]]).max(axis=0)
        return np.minimum(active * np.hypot(1, self.reactive_share()) + reactive, self["max_s_mva"])

    def withdrawal_ranges(self) -> Array:
        """Return bounds on the P and on the Q that each takes from the grid."""
        rating, share = self["max_s_mva"], self.reactive_share()
        p = np.clip(self.power_bounds(), -rating, rating)
        along = np.sort(np.where(share == 0, 0.0, p) * share, axis=0)
        q = np.clip(along + np.array([self["min_q_mvar"], self["max_q_mvar"]]), -rating, rating)
        return np.sort(self.sign * np.array([p, q]), axis=1)

    def build(self, model: Model) -> Block:
        """Add the kind's block and its cost to a model."""
        block = model.add_block(self.name, self.horizon.steps, self.index, self.typical_mw)
        add_reserve(self, block)
        p, cost_per_h = self.formulate(block)
        q = self._add_reactive_power(block, p)
        cost_per_h += keep_within_power(self, block, p, q)
        block.own_cost = self.horizon.step_hours * (
            add_table_costs(block, self.data, p, q) + cost_per_h
        )
        model.add_cost(block.own_cost.sum() + block.own_penalty)
        return block

    def schedule(self, model: Model) -> Schedule:
        """Read the kind's block of a solved model."""
        block = model.own_blocks[self.name]
        p, q = (block.own_variables[name].values() for name in "pq")
        columns = {f"{held.name}_mw": held.mw.values().clip(0) for held in held_in(self, block)}
        columns |= self.result_columns(block)
        schedule = Schedule(self, p, q, block.value_of(block.own_cost), columns)
        if self.easing is None:
            return schedule
        missed = {
            name: np.where(slack.values() > _NO_SLACK * slack.typical, slack.values(), 0.0)
            for name, slack in block.own_variables.items()
            if name.startswith(_SLACK)
        }
        return replace(schedule, missed_mwh=missed, penalty=block.value_of(block.own_penalty)[0])

    def add_slack(
        self,
        block: Block,
        name: str,
        where: Array | bool,
        typical_mwh: Array,
        labels: pd.Index | None = None,
        weight: Array | float = 1.0,
        most_mwh: float = np.inf,
    ) -> Variable | float:
        """Add the MWh by which a target is missed, which is 0 unless there is an `easing`."""
        if self.easing is None:
            return 0.0
        name, (penalty, bounds) = _SLACK + name, self.easing
        most = np.asarray(bounds.get(name, most_mwh))
        where, is_bounded = where & (most > 0), np.isfinite(most)
        slack = block.add_variable(name, typical_mwh, labels=labels, where=where, lower=0)
        bound = slack <= np.where(is_bounded, most, 0.0)
        block.require(f"{name}_max", bound, slack.present & is_bounded, labels)
        block.own_penalty += (weight * penalty * slack).sum()
        return slack

    def limit(self, column: str, value: Any = None, **changes: Any) -> Limit:
        """Describe the limit in a column; those named min_... bound from below."""
        value = self[column] if value is None else value
        upper = not column.startswith("min_")
        limit = Limit(
            self.limit_kind, self.table, column, self.index, value, upper, self.typical_mw
        )
        return replace(limit, **changes)

    def bounded_variable(self, block: Block, name: str, low: Limit, high: Limit) -> Variable:
        """Add a variable between two limits. Where they meet it is fixed, which solves better."""
        meet = low.bound == high.bound
        variable = block.add_variable(name, high.typical, fixed=np.where(meet, low.bound, np.nan))
        is_set_point = self.data.get(f"holds_{high.column.removeprefix('max_')}", np.array(False))
        is_limit = ~is_set_point & self.is_live
        for end, limit in (("min", low), ("max", high)):
            block.add_limit(f"{name}_{end}", variable, limit, fixed=meet, meets=is_limit)
        return variable

    def bounded_power(self, block: Block) -> Variable:
        """Add `p` between min_p_mw and max_p_mw."""
        return self.bounded_variable(block, "p", self.limit("min_p_mw"), self.limit("max_p_mw"))

    def _add_reactive_power(self, block: Block, p: Expression) -> Variable:
        limits = self.limit("min_q_mvar"), self.limit("max_q_mvar")
        if np.any(self.reactive_share()):
            chosen, q = self.bounded_variable(block, "q_chosen", *limits), block.add_variable("q")
            block.require("q_sum", q == chosen + self.reactive_share() * p)
        else:
            q = self.bounded_variable(block, "q", *limits)
        block.add_limit(
            "s_max", p**2 + q**2, self.limit("max_s_mva", power=2, typical=self.typical_mw**2)
        )
        return q


def pro_rata(p_mw: Array, weights: Array) -> Array:
    """Share each element's energy among the steps in proportion to the weights."""
    weights = np.broadcast_to(weights, p_mw.shape).clip(0, PLACEHOLDER_MW)
    total = weights.sum(axis=0)
    return np.where(total > 0, p_mw.sum(axis=0) * weights / np.where(total > 0, total, 1), p_mw)


def is_endless_and_free(reader: Reader, table: str, index: pd.Index, *limits: Column) -> Array:
    """Mark the rows with no cost row and none of these limits, which would feed in without end."""
    unlimited = [np.abs(reader.peek(table, limit.name, index)) for limit in limits]
    is_endless = ~(np.array(unlimited) < PLACEHOLDER_MW).any(axis=(0, 1))
    return is_endless & ~has_active_cost(reader.net, table, index)


def controllable_rows(rows: pd.DataFrame, *kind_names: str) -> Array:
    """Find the controllable rows of these kinds; a plain pandapower row has the name ""."""
    return flags(rows, "controllable", False) & texts(rows, KIND_COLUMN).isin(kind_names).to_numpy()


class Unoffered(Participants):
    """Withdrawals that a model makes up for its own ends. No net holds them or limits them."""

    table = "load"

    def most_mva(self) -> Array:
        return np.full((self.horizon.steps, len(self.index)), np.inf)

    def power_range(self) -> tuple[Array, Array]:
        return -self.most_mva(), self.most_mva()

    def withdrawal_ranges(self) -> Array:
        return np.array([self.power_range()] * 2)
