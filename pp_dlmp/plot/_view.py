"""One way to look at a result, a saved net with results, or a study."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from .._errors import InputError, held_warnings
from .._grid.ac_check import BRANCH_TABLES
from .._inputs.net.currency import currency_of
from .._inputs.net.horizon import Horizon
from .._inputs.net.sites import site_names
from .._inputs.net.stored_results import SERIES_TABLE, get_series
from .._inputs.net.tables import RESULT_TABLE, SITE_TABLE, names_of
from .._market.reading import read_market
from .._participants import dispatched_kinds
from .._participants.base import Participants
from .._results.kept_tables import kept_tables
from .._results.result import MarketResult
from .._studies import part_files
from .._studies.kept_grid import CUSTOMER_TABLES, is_low_voltage, net_of
from .._studies.part_files import CLEARED, read_arrays, read_facts, read_labels, read_steps
from .._studies.realtime.record import RealTime
from .._studies.study import Study
from .._types import Net
from ._units import Units

Source: TypeAlias = MarketResult | RealTime | Study | Net
_COMPONENTS = ("energy", "carbon", "loss", "congestion", "voltage", "unbalance", "peak")
AT_THE_SOURCE = ("energy", "carbon", "peak")


def day_of(source: Source) -> DayView:
    if not isinstance(view := view_of(source), DayView):
        raise InputError(
            "This plot needs the net, which a study does not keep. Give one day's result."
        )
    return view


def view_of(source: Source) -> View:
    if isinstance(source, View):
        return source
    if isinstance(source, Study):
        return StudyView(source)
    if isinstance(source, MarketResult):
        return DayView(source._net, source)
    if isinstance(source, RealTime):
        return DayView(source.net, None)
    if hasattr(source, "keys") and "bus" in source:
        return DayView(source, None)
    raise InputError(
        f"Give run_market's result, a study or a net with results, not a {type(source).__name__}."
    )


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


class DayView(View):
    def __init__(self, net: Net, result: MarketResult | None) -> None:
        get_series(net, "res_bus", "lam_p")  # says so if there are no results that fit
        self._net, self.result, self._kinds = net, result, dispatched_kinds(net)
        self.summary = net[RESULT_TABLE].iloc[0]
        self.horizon = Horizon.from_row(self.summary)
        keys = net[SERIES_TABLE][["table", "column"]].drop_duplicates().to_numpy()
        self.columns = {(f"res_{table}", column) for table, column in keys}
        self.name, self.currency = str(net.get("name") or ""), currency_of(net)
        self._series: dict[tuple[str, str], pd.DataFrame] = {}

    def get_series(self, table: str, column: str) -> pd.DataFrame:
        if (table, column) not in self._series:
            self._series[table, column] = get_series(self._net, table, column)
        return self._series[table, column]

    def inputs(self, table: str, column: str) -> pd.DataFrame:
        if (f"res_{table}", column) in self.columns:  # the market chose it
            table = f"res_{table}"
        elif column not in self._net[table]:
            return pd.DataFrame(index=self.index)
        return self.get_series(table, column).astype(float)

    def names(self, table: str) -> pd.Series:
        return names_of(self._net[table])

    def kinds(self, table: str) -> pd.Series:
        kinds = self._kinds.get(table, pd.Series("", self._net[table].index, object))
        taking_part = [
            i for group in self.participants if group.table == table for i in group.index
        ]
        return kinds.where(kinds.index.isin(taking_part), "")

    @property
    def net(self) -> Net:
        return self._net

    @cached_property
    def participants(self) -> list[Participants]:  # type: ignore[override]
        if self.result is not None:
            return self.result._market.participants
        with held_warnings():
            return read_market(self._net, phases=3 if self.phases else 1)[0].participants

    @cached_property
    def kept(self) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame] | None:
        """The accounts, the binding limits and the generators' profits."""
        if self.result is None:
            return kept_tables(self._net)
        return self.result._accounts, self.result.binding_limits, self.result.profit

    @property
    def binding_limits(self) -> pd.DataFrame:
        return pd.DataFrame() if self.kept is None else self.kept[1]

    @property
    def profit(self) -> pd.DataFrame:
        if self.kept is None:
            return super().profit
        return (
            self.kept[2].reset_index(drop=True).reindex(range(len(self.index))).set_axis(self.index)
        )

    @cached_property
    def steps(self) -> pd.DataFrame:  # type: ignore[override]
        kept = self._net.get("res_dlmp_step", pd.DataFrame({"welfare": []}))
        is_own = len(kept) == len(self.index)
        if is_own and np.isclose(kept["welfare"].sum(), self.summary["welfare"]):
            return kept.set_axis(self.index)
        return pd.DataFrame(index=self.index)


class StudyView(View):
    """Its parts follow one another. Windows that did not clear stay blank."""

    def __init__(self, study: Study, only: Collection[Path] | None = None) -> None:
        is_cleared = study.summary["status"] == CLEARED
        if only is not None:
            is_cleared &= np.array([file in only for file in study._files])
        self._has_all_parts = only is None
        self.study, self.files = (
            study,
            [f for f, is_shown in zip(study._files, is_cleared, strict=True) if is_shown],
        )
        if not self.files:
            raise InputError("No part of the study has cleared, so there is nothing to show.")
        facts = [read_facts(file) for file in self.files]
        currencies = sorted({part.get("currency", "") for part in facts} - {""})
        if len(currencies) > 1:
            raise InputError(
                f"The study's parts have prices in {' and '.join(currencies)}, which cannot be "
                "added up. Run one study for each currency."
            )
        self.name, self.currency = facts[0].get("net_name", ""), "".join(currencies)
        lengths = np.array([part["horizon"]["steps"] for part in facts])
        firsts = np.array(
            [
                part.get("first_step", at)
                for part, at in zip(facts, lengths.cumsum() - lengths, strict=True)
            ]
        )
        self._rows = np.concatenate(
            [first - firsts[0] + np.arange(n) for first, n in zip(firsts, lengths, strict=True)]
        )
        self.first_step, self.part_starts = int(firsts[0]), firsts - firsts[0]
        first, last = (Horizon.from_row(part["horizon"]) for part in (facts[0], facts[-1]))
        self.horizon = Horizon(int(self._rows[-1]) + 1, first.step_hours, first.start)
        if first.start is not None and self.horizon.index[-1] != last.index[-1]:
            self.horizon = Horizon(self.horizon.steps, first.step_hours)  # they are no run of days
        self.columns = set(study.columns)
        self.part_labels = [str(label) for label in study.summary.index[is_cleared]]
        self._series: dict[tuple[str, str], pd.DataFrame] = {}

    def part_at(self, step: int) -> int:
        """Return the place among `files` of the part that holds a step."""
        return int(np.searchsorted(self.part_starts, step, "right")) - 1

    def laid_out(self, rows: Any) -> Any:
        """Put the cleared parts' rows at their steps."""
        return rows.set_axis(self._rows).reindex(range(self.horizon.steps)).set_axis(self.index)

    def get_series(self, table: str, column: str) -> pd.DataFrame:
        if not any(key[0] == table for key in self.columns) and table.startswith("res_"):
            return pd.DataFrame(index=self.index)
        if (table, column) not in self._series:
            if self._has_all_parts:
                rows = self.study.get_series(table, column)
            else:
                rows = pd.concat(part_files.read_series(f, table, column) for f in self.files)
            self._series[table, column] = self.laid_out(rows)
        return self._series[table, column]

    def inputs(self, table: str, column: str) -> pd.DataFrame:
        if (table, column) not in self._series:
            rows = pd.concat(part_files.read_input(file, table, column) for file in self.files)
            self._series[table, column] = self.laid_out(rows)
        return self._series[table, column]

    @cached_property
    def binding_limits(self) -> pd.DataFrame:  # type: ignore[override]
        if not part_files.read_grid(self.files[0]):
            return pd.DataFrame()
        parts = (part_files.read_table(file, part_files.BINDING) for file in self.files)
        return pd.concat(
            limits.assign(step=limits["step"] + start)
            for limits, start in zip(parts, self.part_starts, strict=True)
        )

    @cached_property
    def _grid(self) -> dict[str, pd.DataFrame]:
        """The last part's, since an earlier release may have begun the study."""
        return part_files.read_grid(self.files[-1])

    @property
    def has_grid(self) -> bool:
        return bool(self._grid)

    @cached_property
    def net(self) -> Net:  # type: ignore[override]
        if not self.has_grid:
            raise InputError(
                "An earlier release wrote this study, and kept no grid to draw. Give one day's "
                "result, or run the study again into a new folder."
            )
        return net_of(self._grid)

    def names(self, table: str) -> pd.Series:
        names = read_labels(self.files[0], table)
        return names if names.any() or table not in self._grid else names_of(self._grid[table])

    def kinds(self, table: str) -> pd.Series:
        return read_labels(self.files[0], table, "kinds")

    @cached_property
    def steps(self) -> pd.DataFrame:  # type: ignore[override]
        parts = list(map(read_steps, self.files))
        if any(part.empty for part in parts):
            return pd.DataFrame(index=self.index)
        steps = pd.concat(parts)
        gain = read_arrays(self.study._files[-1]).get("study_shifting_gain", ())
        return self.laid_out(steps.assign(shifting_gain=gain) if len(gain) == len(steps) else steps)
