"""The results of many clearings, read from their folder only when asked for."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from .._errors import InputError, warn
from .._inputs.tables.findings import counted, listing
from .._participants.bidder import joined_bids
from .._results.bills import added_up
from .._results.by_step import in_sequence
from .._types import Array
from .folder import Folder
from .part_files import (
    BIDS,
    BILLS,
    BINDING,
    CLEARED,
    VEHICLES,
    read_series,
    read_table,
    series_names,
)

_SUMMARY = [
    "status",
    "welfare",
    "emissions_t",
    "min_price",
    "mean_price",
    "max_price",
    "route",
    "message",
]


class Study:
    """The results that `run_rolling` or `run_scenarios` wrote to a folder.

    Both return a study, and `Study(folder)` opens it again. Each window or scenario is one part.

    Args:
        folder: The folder that the run wrote to.
        parts: The number of parts to open, from the first. By default all.

    Attributes:
        summary: One row for each part, with its `status` ("cleared", "infeasible", "invalid" or
            "failed"), `welfare` and `emissions_t`. `min_price`, `mean_price` and `max_price` are
            per MWh, `route` is as in `Exactness`, and `message` says why a part did not clear.
        is_complete: False if the run has not finished, or a part is missing. Opening such a study
            gives a warning.

    Raises:
        InputError: The folder holds no study, or a part is damaged or belongs elsewhere.
    """

    def __init__(self, folder: str | Path, parts: int | None = None) -> None:
        found, lack = (place := Folder(folder)).survey(parts)
        self._files, self.is_complete = list(map(place.file, found)), not lack
        if not self._files:
            raise InputError(f"{folder} holds no study. Give the folder that a run wrote to.")
        if lack:
            warn(f"The study in {place.path} {lack}. Repeat the call that wrote it.")
        facts = pd.DataFrame(found.values())
        self._is_rolling = "first_step" in facts
        self._first_steps = facts.get("first_step", [0] * len(facts))
        self.summary = facts.set_index("label").reindex(columns=_SUMMARY)
        self.summary["message"] = (
            self.summary["message"].astype(object).where(self.summary["message"].notna(), "")
        )

    @property
    def columns(self) -> list[tuple[str, ...]]:
        """The (table, column) pairs that `get_series` can return."""
        return list(dict.fromkeys(name for file in self._files for name in series_names(file)))

    def get_series(self, table: str, column: str) -> pd.DataFrame:
        """Return a result column for all steps of the parts that cleared.

        Args:
            table: A result table, such as "res_bus".
            column: A column of that table, such as "lam_p". `columns` lists those that are kept.

        Returns:
            One row for each step and one column for each element, in the unit of `column`. For
            scenarios, the rows are indexed by (label, step).
        """
        found = [read_series(file, table, column) for file in self._files]
        parts = [part for part in found if part is not None]
        if not any(part.shape[1] for part in parts):
            known = listing((".".join(name) for name in self.columns), 60) or "none"
            raise InputError(f"The study has no {table}.{column}. It has: {known}.")
        if self._is_rolling:
            return pd.concat(parts)
        return pd.concat(parts, keys=self.summary.index[self.summary["status"] == CLEARED])

    @property
    def bills(self) -> pd.DataFrame:
        """What each account pays, as in `MarketResult.bills`, summed over the parts that cleared.

        A window counts without its look-ahead. `bills_by_part` keeps scenarios apart.
        """
        return added_up([bills.set_index("participant") for _, bills in self._tables(BILLS)])

    @property
    def bills_by_part(self) -> pd.DataFrame:
        """The bills of each part that cleared, indexed by its label and the account."""
        parts = [bills.assign(label=self.summary.index[n]) for n, bills in self._tables(BILLS)]
        none = added_up([]).reset_index().assign(label="")
        return pd.concat(parts or [none]).set_index(["label", "participant"])

    @property
    def vehicles(self) -> pd.DataFrame:
        """The schedule of each vehicle, as in `MarketResult.vehicles`, in the parts that cleared.

        In a rolling run, `step` counts from the start of the horizon. Scenarios count their own
        steps, and have a `label`.
        """
        return self._by_step(VEHICLES)

    @property
    def binding_limits(self) -> pd.DataFrame:
        """The limits that bind, as in `MarketResult.binding_limits`, with steps as in `vehicles`.

        A limit on several steps together is listed at the first step of its part.
        """
        return self._by_step(BINDING)

    def _by_step(self, prefix: str) -> pd.DataFrame:
        parts, labels = self._tables(prefix), self.summary.index
        if self._is_rolling:
            return in_sequence([(self._first_steps[n], rows) for n, rows in parts])
        return in_sequence([(0, rows.assign(label=labels[n])) for n, rows in parts])

    @property
    def bids(self) -> pd.DataFrame:
        """How much of each bid was accepted, as in `MarketResult.bids`.

        Steps and labels are as in `vehicles`.
        """
        parts = self._tables(BIDS)
        if self._is_rolling:
            return joined_bids([(self._first_steps[n], rows) for n, rows in parts])
        return joined_bids([(0, rows.assign(label=self.summary.index[n])) for n, rows in parts])

    def _tables(self, prefix: str) -> list[tuple[int, pd.DataFrame]]:
        cleared = np.flatnonzero(self.summary["status"] == CLEARED).tolist()
        return [(number, read_table(self._files[number], prefix)) for number in cleared]

    def price_statistics(self) -> pd.DataFrame:
        """Summarise the price at each bus over all steps that cleared.

        Returns:
            One row for each bus, with the `mean`, `std`, `min` and `max` of its price per MWh.
        """
        sums = pd.DataFrame(columns=["count", "sum", "squares"], dtype=float)
        low = high = pd.Series(dtype=float)
        for file in self._files:
            if (prices := read_series(file, "res_bus", "lam_p")) is not None:
                more = {"count": prices.count(), "sum": prices.sum(), "squares": (prices**2).sum()}
                sums = sums.add(pd.DataFrame(more), fill_value=0)
                low, high = low.combine(prices.min(), np.fmin), high.combine(prices.max(), np.fmax)
        mean = sums["sum"] / sums["count"]
        std = (sums["squares"] / sums["count"] - mean**2).clip(lower=0) ** 0.5
        return pd.DataFrame({"mean": mean, "std": std, "min": low, "max": high}).rename_axis("bus")

    def welfare_statistics(self) -> pd.Series:
        """Summarise the welfare of the parts that cleared.

        Returns:
            The `count`, `mean`, `std`, `min` and `max`, and the 5%, 50% and 95% quantiles.
        """
        return self.summary["welfare"].astype(float).describe(percentiles=[0.05, 0.5, 0.95])

    def __repr__(self) -> str:
        counts = ", ".join(
            f"{n} {status}" for status, n in self.summary["status"].value_counts().items()
        )
        welfare = self.summary["welfare"].sum()
        name, size = "Study" if self.is_complete else "Unfinished study", len(self.summary)
        return f"{name} of {counted(size, 'part')} ({counts}); welfare {welfare:,.2f}"


def warn_once(messages: Iterable[str], told: set[str]) -> None:
    """Give a part's warnings, wherever it was cleared, unless another part had them."""
    for message in messages:
        if message not in told:
            told.add(message)
            warn(message)


def finish(folder: Folder, parts: int, **by_step: Array) -> Study:
    folder.finish(parts, **by_step)
    study = Study(folder.path, parts)
    missing = study.summary.index[study.summary["status"] != CLEARED]
    if len(missing):
        warn(f"{listing(missing)}: not cleared. The study's summary says why.")
    return study
