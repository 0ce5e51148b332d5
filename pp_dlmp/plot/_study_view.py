"""The view of a study, read from its files."""

from __future__ import annotations

from collections.abc import Collection
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError
from .._inputs.series.horizon import Horizon
from .._inputs.tables.cells import names_of
from .._studies import part_files
from .._studies.kept_grid import net_of
from .._studies.part_files import CLEARED, read_arrays, read_facts, read_labels, read_steps
from .._studies.study import Study
from .._types import Net
from ._view import View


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
