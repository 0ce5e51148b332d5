"""The sheets that a workbook may have, and their columns, from the kinds' own declarations."""

import inspect
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from .._inputs.grid.switch_control import MOVE_COST, PER_STEP
from .._inputs.grid.tap_changers import COST, MOST_MOVES
from .._inputs.inverters import curves
from .._inputs.market import reserve, sites
from .._inputs.tables.reader import Column
from .._participants import kinds
from .._participants.base import COMMON_COLUMNS, Participants
from .._participants.battery import Batteries, create_battery
from .._participants.bidder import Bidders
from .._participants.elastic_load import ELASTICITY, REFERENCE, ElasticLoads
from .._participants.ext_grid import ExternalGrids
from .._participants.fixed_storage import FixedStorage
from .._participants.fleet_base import Fleets
from .._participants.generator import Generators
from .._participants.load import ControllableLoads
from .._participants.shedding import SheddableLoads
from .._participants.storage import ElectricStores

SERIES, STAYS = "series", "stays"
BIDS, SWITCHING = "bids", "switching"
SITES, RESERVE, TAPS, CARBON = "site", "reserve", "tap", "carbon"
INVESTMENTS = "investment"
HOSTING = "hosting"
TEXT, FLAG = "text", "yes or no"  # in place of a unit
COSTS = {"cost_per_mwh": "cp1_eur_per_mw", "cost_per_mw2h": "cp2_eur_per_mw2"}

_NAME = Column("name", TEXT, "Changes the element of this name, or else adds one", np.nan)
_BUS = Column("bus", TEXT, "Name or index of a new element's bus; without a net, empty", np.nan)
_SITE = Column("site", TEXT, "The site whose meter it stands behind", np.nan)
_LAST = (
    Column("phases", TEXT, "a, b, c or several; if empty, all three", np.nan),
    Column("in_service", FLAG, "Whether it takes part", 1.0),
    Column("index", TEXT, "Changes the element of this index, whatever its name", np.nan),
)
_COSTS = (
    Column("cost_per_mwh", "money/MWh", "Cost of a MWh; a load's utility is negative", 0.0),
    Column("cost_per_mw2h", "money/MW²h", "Hourly cost of the power squared", 0.0),
)
_SET_POINTS = (
    Column("p_mw", "MW", "Active power, unless it is controllable", 0.0),
    Column("controllable", FLAG, "If empty, yes once max_p is given", np.nan),
)
_OF_FLEETS = (
    Column(STAYS, TEXT, f"The sheet or file with its stays; if empty, the sheet {STAYS}", np.nan),
    Column("charger_mw", "MW", "Charging power of a stay that gives none", np.nan),
)
_CURVE = "a grid code's name, or points such as"
_OF_INVERTERS = (
    Column("sn_mva", "MVA", "The rating of which curves give shares; if empty, max_s", np.nan),
    Column("volt_var_curve", TEXT, f"Q by voltage: {_CURVE} 1.03 0; 1.07 -0.44", np.nan),
    Column("volt_watt_curve", TEXT, f"Most P by voltage: {_CURVE} 1.06 1; 1.1 0.2", np.nan),
    Column("power_factor_curve", TEXT, f"cos φ by P: {_CURVE} 0.5 1; 1 -0.9", np.nan),
    Column(curves.PRIORITY, TEXT, "The power that is kept: reactive (if empty) or active", np.nan),
)
_OF_BIDS = (
    Column("bidder", TEXT, "Rows with one bidder, bus and side are one participant", np.nan),
    replace(_BUS, meaning="Name or index of the bidder's bus"),
    Column("side", TEXT, "buy or sell; if no row says, buy", np.nan),
    Column("p_mw", "MW", "The block's power, of which any part may be accepted"),
    Column("price_per_mwh", "money/MWh", "The most that it pays, or the least that it takes"),
    Column("time", TEXT, "When its step starts; if empty, it holds at all steps", np.nan),
    Column("until", TEXT, "When it ends, if it holds for several steps", np.nan),
    Column("step", TEXT, "Its step from 0, in place of a time", np.nan),
    Column("name", TEXT, "The block's name in the results", np.nan),
    _SITE,
    _LAST[0],
)
_FROM_ZERO = ("min_p_mw", "min_q_mvar", "max_q_mvar")
_FLAGS = ("committable", "initially_on", "at_least_departure")


@dataclass(frozen=True)
class Layout:
    """A sheet. Where it has a `kind`, each row is an element of that kind's table."""

    name: str
    purpose: str
    columns: tuple[Column, ...]
    kind: type[Participants] | None = None

    @property
    def is_plain(self) -> bool:
        """Whether its rows are pandapower's own, which name no kind."""
        return self.kind is not None and issubclass(
            self.kind, Generators | ExternalGrids | SheddableLoads | ControllableLoads
        )


@cache
def store_defaults() -> dict[str, float]:
    """A new battery or fleet has the losses that its creator would give it."""
    parameters = inspect.signature(create_battery).parameters
    return {
        name: parameter.default
        for name, parameter in parameters.items()
        if name.endswith("_efficiency")
    }


def layouts() -> dict[str, Layout]:
    name = replace(_NAME, meaning="What its members have in their column site", default=None)
    others = (
        Layout(BIDS, "Blocks of power to buy or sell, each at its own price.", _OF_BIDS),
        Layout(SITES, "Meters that several elements share.", (name, *sites.COLUMNS)),
        Layout(
            RESERVE,
            "Reserve that is sold upstream or required. Rows with a reserve_cost offer it.",
            (
                Column("direction", TEXT, "up (more infeed, less load) or down"),
                *reserve.COLUMNS,
            ),
        ),
        Layout(
            TAPS,
            "Tap changers and shunts whose positions the market chooses.",
            (
                Column("table", TEXT, "trafo, trafo3w or shunt"),
                Column("element", TEXT, "Its name or index; if empty, all that can move", np.nan),
                COST,
                MOST_MOVES,
            ),
        ),
        Layout(
            INVESTMENTS,
            "What could be built. The element's own row describes one unit.",
            (
                Column("table", TEXT, "storage, sgen, gen, load, heat_store, line or trafo"),
                Column("element", TEXT, "Its name or index; for a heat store, its pump's"),
                Column("cost_per_year", "money", "What one unit costs in a year", at_least=0),
                Column("max_units", "", "The most units to build", np.inf, at_least=0),
                Column("whole", FLAG, "Whether only whole units can be built", 0.0),
            ),
        ),
        Layout(
            SWITCHING,
            "Switches and lines that the market opens and closes.",
            (
                Column("table", TEXT, "switch or line"),
                Column("element", TEXT, "Its name or index; if empty, all", np.nan),
                MOVE_COST,
                replace(PER_STEP, unit=FLAG),
            ),
        ),
        Layout(
            HOSTING,
            "The buses that pp-dlmp hosting tries. Give the other columns once, in any row.",
            (
                Column("bus", TEXT, "Its name or index; if no row has one, all buses", np.nan),
                Column("profile", "", "The new plant's output per MW; a load is negative", 1.0),
                Column(
                    "max_curtailed_share", "", "Share of its energy that may be lost", 0.0, 0, 1
                ),
                Column("together", FLAG, "Whether all buses get the same size at once", 0.0),
            ),
        ),
        Layout(
            CARBON,
            "The tiers of the price on the tonnes that are bought upstream.",
            (
                Column("from_t", "t", "Cumulative tonnes at which the tier begins", 0.0),
                Column("price_per_t", "money/t", "The tier's price"),
                Column(
                    "quota_t_per_mwh", "t/MWh", "Free tonnes for a bought MWh; give it once", 0.0
                ),
            ),
        ),
    )
    # The sheet of batteries reaches the storage rows that are not dispatched too.
    elsewhere = FixedStorage, ElasticLoads, Bidders
    sheets = (_of_kind(kind) for kind in kinds() if not issubclass(kind, elsewhere))
    return {layout.name: layout for layout in (*sheets, *others)}


def _of_kind(kind: type[Participants]) -> Layout:
    columns = [replace(c, unit=FLAG) if c.name in _FLAGS else c for c in kind.columns]
    name, purpose = kind.name, (kind.__doc__ or "").split("\n")[0]
    if issubclass(kind, ExternalGrids):
        first = replace(_NAME, meaning="Which ext_grid is meant; if empty, every one")
        columns = [replace(c, default=np.nan) if c.default is None else c for c in columns]
        return Layout(name, purpose, (first, *columns, _LAST[-1]), kind)
    if issubclass(kind, SheddableLoads):
        name, purpose = kind.table, "Fixed loads. One with a value of lost load may be shed."
        columns += [ELASTICITY, REFERENCE]
        columns = [replace(c, default=np.nan) if c.default is None else c for c in columns]
    else:
        columns += COMMON_COLUMNS
    if issubclass(kind, ElectricStores):
        columns = [replace(c, default=store_defaults().get(c.name, c.default)) for c in columns]
    if issubclass(kind, Batteries):
        mirrored = Column(
            "min_p_mw", "MW", "Highest discharging power, below 0; if empty, as max_p", np.nan
        )
        columns = [mirrored if c.name == mirrored.name else c for c in columns]
    if issubclass(kind, Fleets):
        columns = [*_OF_FLEETS, *columns]
    if issubclass(kind, Generators | ControllableLoads):
        columns = [_zero_if_empty(c) if c.name in _FROM_ZERO else c for c in columns]
        columns[2:2] = _COSTS
    if issubclass(kind, Generators):
        columns[4:4] = _SET_POINTS
        columns.append(
            Column("vm_pu", "pu", "Voltage, unless it is controllable", 1.0)
            if kind.sets_voltage
            else Column("q_mvar", "Mvar", "Reactive power, unless it is controllable", 0.0)
        )
    if kind.table in curves.TABLES:
        columns += _OF_INVERTERS
    return Layout(name, purpose, (_NAME, _BUS, _SITE, *columns, *_LAST), kind)


def _zero_if_empty(column: Column) -> Column:
    unless = " and max_s is empty" * column.name.endswith("_mvar")
    meaning = f"{column.meaning}; if empty, 0 where max_p is given{unless}"
    return replace(column, meaning=meaning, default=np.nan)
