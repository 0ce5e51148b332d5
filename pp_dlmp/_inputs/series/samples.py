"""Equally likely outcomes of a column. Elements point to theirs by name, as to profiles."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import held_warnings, warn
from ..._types import Array, Net
from ..tables.cells import (
    LOST_REMEDY,
    content_name,
    need_format,
    read_table,
    set_cells,
    texts,
    write_table,
)
from ..tables.findings import Findings, input_error, listing
from ..tables.packing import pack, row_numbers, unpack_cells
from .horizon import read_horizon
from .profiles import fitted_profile

TABLE, POINTER_SUFFIX = "dlmp_sample", "_dlmp_samples"
POWERS, AVAILABLE, UNBENDING = ("p_mw", "q_mvar", "scaling"), "max_p_mw", "fixed_p_mw"
ASYMMETRIC = "asymmetric_load", "asymmetric_sgen"
_BY_PHASE = *(f"p_{phase}_mw" for phase in "abc"), *(f"q_{phase}_mvar" for phase in "abc")
COLUMNS = {
    "load": (*POWERS, UNBENDING),
    "sgen": (*POWERS, AVAILABLE),
    "gen": ("p_mw", AVAILABLE),
    "storage": POWERS,
    **dict.fromkeys(ASYMMETRIC, (*_BY_PHASE, "scaling")),
}


def set_samples(net: Net, table: str, column: str, samples: Iterable[Any] | None) -> None:
    """Give an uncertain column a set of equally likely outcomes.

    `assess_risk` and `run_market(net, risk=...)` use the samples. The net's own values remain the
    forecast. Every column needs the same number of samples, and the k-th samples of all columns
    together make one outcome. Elements that the samples do not name keep those that they have.

    Args:
        net: The pandapower net, which is changed in place.
        table: The name of an input table, such as "load".
        column: `p_mw`, `q_mvar` or `scaling` of fixed elements, `max_p_mw` of dispatched
            generators, or `fixed_p_mw` of load aggregators. Asymmetric loads and sgens have
            `p_a_mw` to `q_c_mvar`, and `scaling`.
        samples: One DataFrame for each outcome, each like the `values` of `set_profile`.
            `random_samples` draws such a list. None removes all samples of the column.

    Example:
        >>> set_samples(net, "load", "scaling", [low, usual, high])  # doctest: +SKIP
        >>> result = run_market(net, risk=0)  # doctest: +SKIP
    """
    check_column(net, table, column)
    if samples is None:
        _point(net, table, column, net[table].index, None)
        return
    remedy = "Give a list with a DataFrame for each outcome"
    if isinstance(samples, pd.DataFrame | Mapping | str) or not isinstance(samples, Iterable):
        raise input_error(table, column, [], f"the samples are a {type(samples).__name__}", remedy)
    horizon, elements, values = read_horizon(net), pd.Index([]), []
    for number, sample in enumerate(samples):
        with held_warnings() as messages:
            index, cells = fitted_profile(net, horizon, table, column, sample)
        for message in () if number else messages:  # the others would say the same
            warn(message)
        elements, lead = elements if number else index, f"sample {number}"
        if len(odd := index.symmetric_difference(elements)):
            problem = f"{lead} has other elements than the first"
            raise input_error(table, column, odd, problem, "Give each the same columns")
        if len(cells) != horizon.steps:
            problem = f"{lead} has {len(cells)} rows, but the horizon has {horizon.steps} steps"
            raise input_error(table, column, index, problem, "Give one row for each step")
        if not np.isfinite(cells).all():
            gaps = index[~np.isfinite(cells).all(axis=0)]
            raise input_error(
                table, column, gaps, f"{lead} has a gap", "Give a number at each step"
            )
        values.append(cells[:, index.get_indexer(elements)].T)
    if not len(elements):
        raise input_error(table, column, [], "there are no samples", remedy)
    _store(net, table, column, elements, np.stack(values, axis=1))


def check_column(net: Net, table: str, column: str) -> None:
    read_table(net, TABLE)
    if column not in COLUMNS.get(table, ()):
        tables = [table] if table in COLUMNS else COLUMNS
        known = listing((f"{other}.{name}" for other in tables for name in COLUMNS[other]), 30)
        raise input_error(
            str(table), str(column), [], "cannot have samples", f"Name one of {known}"
        )


def _store(net: Net, table: str, column: str, elements: pd.Index, values: Array) -> None:
    """`values` is elements x samples x steps."""
    names = pd.Index([content_name(f"samples{len(cells)}", cells.tobytes()) for cells in values])
    stored, count = read_table(net, TABLE), values.shape[1]
    new = ~names.duplicated() & ~names.isin([] if stored is None else stored["name"])
    if new.any():
        keys = {"name": names[new].repeat(count), "sample": np.tile(np.arange(count), new.sum())}
        added = values if new.all() else values[new]
        rows = pack(pd.DataFrame(keys), added.reshape(-1, values.shape[2]).T)
        write_table(net, TABLE, rows if stored is None else pd.concat([stored, rows]))
    _point(net, table, column, elements, names)
    if table in ASYMMETRIC:  # whose samples release 0.2 would overlook
        need_format(net, 3)


def _point(net: Net, table: str, column: str, elements: Any, names: pd.Index | None) -> None:
    if names is not None or column + POINTER_SUFFIX in net[table]:
        set_cells(net[table], elements, column + POINTER_SUFFIX, names, object)
    if (stored := read_table(net, TABLE)) is not None:
        is_used = stored["name"].isin([name for *_, used in pointers(net) for name in used])
        if not is_used.all():
            write_table(net, TABLE, stored[is_used].copy())


def pointers(net: Net) -> Iterator[tuple[str, str, pd.Series]]:
    """Yield each table and column that has samples, with the elements' names for theirs."""
    for table, columns in COLUMNS.items():
        for column in (name for name in columns if name + POINTER_SUFFIX in net[table]):
            names = texts(net[table], column + POINTER_SUFFIX)
            if (names != "").any():
                yield table, column, names[names != ""]


def drop_samples(net: Net) -> None:
    for table, columns in COLUMNS.items():
        if present := [c + POINTER_SUFFIX for c in columns if c + POINTER_SUFFIX in net[table]]:
            net[table] = net[table].drop(columns=present)
    net.pop(TABLE, None)


@dataclass(frozen=True)
class Samples:
    """A column's samples, left in the net's own table. `rows` is elements x samples x blocks."""

    elements: pd.Index
    stored: pd.DataFrame
    rows: Array

    @property
    def count(self) -> int:
        return int(self.rows.shape[1])

    def at(self, step: int) -> Array:
        """Return elements x samples."""
        return unpack_cells(self.stored, self.rows, step)

    def store_in(self, net: Net, table: str, column: str, steps: range) -> None:
        _store(net, table, column, self.elements, np.stack(list(map(self.at, steps)), axis=2))


def read_samples(net: Net, steps: int) -> dict[tuple[str, str], Samples]:
    stored, findings, found = read_table(net, TABLE), Findings(), {}
    if stored is None:
        stored = pd.DataFrame(columns=["name", "sample", "steps", "first_step"])
    facts = stored.groupby("name").agg(steps=("steps", "first"), last=("sample", "max"))
    counts = set()
    for table, column, names in pointers(net):
        stated = facts.reindex(names)
        is_lost = stated["steps"].isna().to_numpy()
        remedy = f"Call set_samples again; {LOST_REMEDY}"
        findings.flag(table, column, names.index, is_lost, "its samples are lost", remedy)
        misfit = ~is_lost & (stated["steps"] != steps).to_numpy()
        problem = f"its samples do not have the horizon's {steps} steps"
        findings.flag(table, column, names.index, misfit, problem, "Call set_samples again")
        counts |= {(int(last) + 1, f"{table}.{column}") for last in stated["last"].dropna()}
        if not findings and stated["last"].nunique() == 1:
            keys = pd.MultiIndex.from_product([names, range(int(stated["last"].iloc[0]) + 1)])
            rows = row_numbers(stored, ["name", "sample"], keys, steps)
            found[table, column] = Samples(
                names.index, stored, rows.reshape(len(names), -1, rows.shape[1])
            )
    if len({count for count, _ in counts}) > 1:
        problem = (
            f"the counts of samples differ ({listing(f'{n} in {c}' for n, c in sorted(counts))})"
        )
        findings.add(
            TABLE,
            "",
            [],
            problem,
            "Give every element the same number of samples, since the k-th of each make one "
            "outcome",
        )
    findings.raise_any()
    return found
