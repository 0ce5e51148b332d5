"""One way to look at a result, a saved net with results, or a study."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property

import pandas as pd

from .._errors import InputError
from .._grid.ac_check import BRANCH_TABLES
from .._inputs.market.sites import site_names
from .._inputs.series.horizon import Horizon
from .._inputs.tables.cells import SITE_TABLE
from .._participants.base import Participants
from .._results.result import MarketResult
from .._studies.kept_grid import CUSTOMER_TABLES, is_low_voltage
from .._types import Net
from ._units import Units

_COMPONENTS = ("energy", "carbon", "loss", "congestion", "voltage", "unbalance", "peak")
AT_THE_SOURCE = ("energy", "carbon", "peak")


class View(ABC):
    horizon: Horizon
    columns: set[tuple[str, ...]]  # the results that there are
    name: str
    currency: str
    result: MarketResult | None = None
    first_step = 0  # a study's first windows may not have cleared

    @abstractmethod
    def get_series(self, table: str, column: str) -> pd.DataFrame:
        """Return steps x elements, with no columns for a table that has no rows."""

    @abstractmethod
    def names(self, table: str) -> pd.Series: ...

    @abstractmethod
    def kinds(self, table: str) -> pd.Series:
        """Return each row's kind of participant, or "" for a fixed element."""

    @property
    @abstractmethod
    def steps(self) -> pd.DataFrame:
        """Return those columns of a result's `steps` that were kept."""

    @property
    def welfare_by_step(self) -> pd.Series:
        if "welfare" not in self.steps:
            raise InputError("The welfare was not kept by step. Give run_market's own result.")
        return self.steps["welfare"]

    @abstractmethod
    def inputs(self, table: str, column: str) -> pd.DataFrame:
        """Return a limit or the switching states as steps x elements, or no columns if unknown."""

    @property
    @abstractmethod
    def net(self) -> Net:
        """A study's net can only be drawn."""

    @property
    @abstractmethod
    def binding_limits(self) -> pd.DataFrame:
        """Return an empty table if an earlier release did not keep them."""

    @property
    def has_grid(self) -> bool:
        return True

    @cached_property
    def site_buses(self) -> dict[int, int]:
        """The bus of each site's first member."""
        sites, bus_of = self.net.get(SITE_TABLE), dict[str, int]()
        if not isinstance(sites, pd.DataFrame):
            return {}
        for rows in (self.net[table] for table in CUSTOMER_TABLES):
            bus_of = dict(zip(site_names(rows)[::-1], rows["bus"][::-1], strict=True)) | bus_of
        names = zip(sites.index, site_names(sites, "name"), strict=True)
        return {site: int(bus_of[name]) for site, name in names if name and name in bus_of}

    @cached_property
    def units(self) -> Units:
        return Units(self.currency, self.has_grid and is_low_voltage(self.net))

    @property
    def participants(self) -> list[Participants]:
        """Return them with their limits, where those are known."""
        return []

    @property
    def profit(self) -> pd.DataFrame:
        raise InputError("Generators' profits were not kept. Give run_market's own result.")

    @property
    def index(self) -> pd.Index:
        return self.horizon.index

    @property
    def phases(self) -> str:
        return "abc" * (("res_bus_3ph", "lam_p_a") in self.columns)

    @property
    def components(self) -> list[str]:
        return [
            component
            for component in _COMPONENTS
            if ("res_bus", f"lam_p_{component}") in self.columns
        ]

    def prices(self, phase: str | None = None, component: str = "") -> pd.DataFrame:
        if phase is not None and phase not in list(self.phases):
            remedy = 'Give "a", "b" or "c"' if self.phases else "Clear the market with phases=3"
            raise InputError(f"There is no phase {phase!r}. {remedy}.")
        column = "_".join(filter(None, ["lam_p", phase, component]))
        return self.get_series("res_bus" if phase is None else "res_bus_3ph", column)

    def above_upstream(self, phase: str | None = None) -> pd.DataFrame:
        """Return what location adds to each price."""
        upstream = (
            self.prices(phase, component)
            for component in self.components
            if component in AT_THE_SOURCE
        )
        return self.prices(phase) - sum(upstream)

    def total(self, table: str, column: str = "p_mw") -> pd.Series:
        return self.get_series(f"res_{table}", column).sum(axis=1).astype(float)

    @property
    def losses_mw(self) -> pd.Series:
        return pd.concat([self.total(table, "pl_mw") for table in BRANCH_TABLES], axis=1).sum(
            axis=1
        )
