"""The view of one clearing: a result, or a saved net with results."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from .._errors import held_warnings
from .._inputs.market.currency import currency_of
from .._inputs.series.horizon import Horizon
from .._inputs.tables.cells import RESULT_TABLE, names_of
from .._market.reading import read_market
from .._participants import dispatched_kinds
from .._participants.base import Participants
from .._results.kept_tables import kept_tables
from .._results.result import MarketResult
from .._results.stored import SERIES_TABLE, get_series
from .._types import Net
from ._view import View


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
