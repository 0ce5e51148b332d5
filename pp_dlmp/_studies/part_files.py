"""A study's finished parts on disk: one NumPy archive each, written whole or not at all."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import Advice, InfeasibleError, InputError, MarketError, template_of
from .._grid.ac_check import BRANCH_TABLES
from .._inputs.grid.checks import source_buses
from .._inputs.market.currency import currency_of
from .._inputs.series.horizon import Horizon
from .._inputs.tables.cells import names_of
from .._participants import dispatched_kinds
from .._participants.history import Series
from .._participants.wear import CYCLES
from .._results.bills import bills_of
from .._results.by_step import followed
from .._results.limit_values import COLUMNS as LIMIT_COLUMNS
from .._results.limit_values import limit_values
from .._results.result import MarketResult
from .._results.stored import all_series
from .._types import Array
from .kept_grid import GRID, grid_arrays, grid_tables, input_key

FORMAT_VERSION = 1
CLEARED, INFEASIBLE, INVALID, FAILED = "cleared", "infeasible", "invalid", "failed"
_LIMITS, _NAMED = "limits_", ("bus", "line", "trafo", "trafo3w", "load", "sgen", "gen", "storage")
STEPS, PRICES = "step_", "prices_"
BILLS, VEHICLES, BINDING, BIDS = "bills_", "vehicles_", "binding_limits_", "bids_"
_SOURCES = "source_buses"
_TEXTS = ("kind", "table", "column", "name")
_BRANCH_COLUMNS = ("loading_percent", "pl_mw", "tap_pos", "in_service")


class Part(NamedTuple):
    """`facts` are plain values. `arrays` holds "table.column" series and each "table" index."""

    facts: dict[str, Any]
    arrays: dict[str, Array]

    @property
    def series(self) -> Series:
        """Return the results by table and column, with each participant's own price as lam_p."""
        found = {}
        for name, values in self.arrays.items():
            table, _, column = name.removeprefix("res_").partition(".")
            if name.startswith(PRICES):
                table, column = name.removeprefix(PRICES), "lam_p"
            if column:
                found[table, column] = self.arrays[f"res_{table}"], values
        return found


def cleared_part(result: MarketResult, kept: int) -> Part:
    """Keep the first `kept` steps of a result."""
    arrays = {_SOURCES: source_buses(result._net).astype(int)} | grid_arrays(result._net, kept)
    for (table, column), (elements, values) in all_series(result._net).items():
        is_kept = table.removesuffix("_3ph") not in BRANCH_TABLES or column in _BRANCH_COLUMNS
        if table == "switch":  # there are many, and few have a rating
            is_kept = column in ("loading_percent", "closed") and not np.isnan(values).all()
        if is_kept:
            arrays[f"res_{table}.{column}"], arrays[f"res_{table}"] = values[:kept], elements
    limits = limit_values(result._net, result.binding_limits)
    limits = limits[limits["step"] < kept].astype({"element": int, "value": float})
    for name, cells in limits.items():
        arrays[f"{_LIMITS}{name}"] = cells.to_numpy(str if name in _TEXTS else None)
    for table in (table for table in _NAMED if f"res_{table}" in arrays):
        arrays[f"names_{table}"] = names_of(result._net[table]).to_numpy(str)
    for table, kinds in dispatched_kinds(result._net).items():
        arrays[f"kinds_{table}"] = kinds.to_numpy(str)
    arrays |= {f"{STEPS}{name}": cells.to_numpy()[:kept] for name, cells in result.steps.items()}
    bills = bills_of(result._accounts, result._trades, kept)
    arrays |= _table_arrays(BILLS, bills.reset_index())
    arrays |= _table_arrays(VEHICLES, followed(result.vehicles, 0, kept))
    binding = followed(result.binding_limits, 0, kept)
    # The look-ahead's share of a daily budget counts in the window that keeps those steps.
    share = np.where(binding["column"] == CYCLES.name, kept / len(result.steps), 1.0)
    arrays |= _table_arrays(BINDING, binding.assign(shadow_price=share * binding["shadow_price"]))
    if len(result.bids):
        arrays |= _table_arrays(BIDS, followed(result.bids, 0, kept))
    steps, prices = result.steps.iloc[:kept], arrays["res_bus.lam_p"]
    facts = {
        "status": CLEARED,
        "welfare": steps["welfare"].sum(),
        "emissions_t": steps["emissions_t"].sum(),
        "min_price": np.nanmin(prices),
        "mean_price": np.nanmean(prices),
        "max_price": np.nanmax(prices),
        "route": result.exactness.route,
        "net_name": str(result._net.get("name") or ""),
        "currency": currency_of(result._net),
        "horizon": result._horizon.part(0, kept).as_row(),
    }
    return Part(facts, arrays)


def _table_arrays(prefix: str, table: pd.DataFrame) -> dict[str, Array]:
    """An archive holds no objects, so a column is text or numbers."""
    types = dict.fromkeys([*_TEXTS, "participant", "phase", "called", "bidder", "side"], "U")
    types |= dict.fromkeys(["storage", "stay", "step", "element"], "int64")
    return {
        f"{prefix}{name}": cells.to_numpy(object).astype(types.get(str(name), "float64"))
        for name, cells in table.items()
    }


def uncleared_part(error: MarketError) -> Part:
    status = {InfeasibleError: INFEASIBLE, InputError: INVALID}.get(type(error), FAILED)
    return Part({"status": status, "message": error.args[0]}, {})


def write_archive(file: Path, part: Part) -> dict[str, Any]:
    """Return the facts as they will be read."""
    facts = {"version": FORMAT_VERSION, **part.facts}
    messages = [facts.get("message", ""), *facts.get("warnings", [])]
    text = json.dumps(facts | {"advice": list(map(template_of, messages))})
    unfinished = file.with_suffix(".tmp")
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        with unfinished.open("wb") as stream:
            np.savez_compressed(stream, facts=text, **part.arrays)  # type: ignore[arg-type]
        unfinished.replace(file)
    except OSError as error:
        problem = f"Cannot write to {file.parent} ({error})"
        raise InputError(f"{problem}. Give another folder.") from error
    return _with_advice(json.loads(text))


@contextmanager
def _opened(file: Path) -> Iterator[Any]:
    try:
        with file.open("rb") as stream, np.load(stream) as archive:
            yield archive
    except InputError:
        raise
    except Exception as error:  # zipfile, zlib, NumPy and json each have their own errors
        raise InputError(f"{file} cannot be read ({error}). Delete it, and run again.") from error


def read_facts(file: Path, checks_all: bool = False) -> dict[str, Any]:
    """With `checks_all`, every array must also have its checksum."""
    with _opened(file) as archive:
        facts = json.loads(str(archive["facts"]))
        if checks_all and (damaged := archive.zip.testzip()):
            raise ValueError(f"{damaged} is damaged")
        if facts["version"] > FORMAT_VERSION:
            problem = f"has the newer format version {facts['version']}"
            raise InputError(f"{file} {problem}. Upgrade pp_dlmp.")
    return _with_advice(facts)


def read_arrays(file: Path) -> dict[str, Array]:
    with _opened(file) as archive:
        return {name: archive[name] for name in archive if name != "facts"}


def _with_advice(facts: dict[str, Any]) -> dict[str, Any]:
    if "advice" in facts:
        facts["message"], *facts["warnings"] = map(Advice, facts["advice"])
    return facts


def read_series(file: Path, table: str, column: str) -> pd.DataFrame | None:
    """Return None for a part that did not clear."""
    facts = read_facts(file)
    if facts["status"] != CLEARED:
        return None
    index = Horizon.from_row(facts["horizon"]).index
    if isinstance(index, pd.RangeIndex):
        index += facts.get("first_step", 0)
    with _opened(file) as archive:
        if f"{table}.{column}" not in archive:
            return pd.DataFrame(index=index)
        return pd.DataFrame(archive[f"{table}.{column}"], index, archive[table])


def read_limits(file: Path) -> pd.DataFrame | None:
    """Return a part's binding limits with the `hours` of each row, or None if it did not clear."""
    facts = read_facts(file)
    if facts["status"] != CLEARED:
        return None
    with _opened(file) as archive:
        if f"{_LIMITS}value" not in archive:
            raise InputError(
                f"{file} was written by release 0.1, which kept no binding limits. Run the study "
                "again into a new folder."
            )
        table = pd.DataFrame({name: archive[f"{_LIMITS}{name}"] for name in LIMIT_COLUMNS})
    return table.assign(hours=facts["horizon"]["step_hours"])


def read_table(file: Path, prefix: str) -> pd.DataFrame:
    """Return the BILLS, VEHICLES, BINDING limits or any BIDS of a part that cleared."""
    with _opened(file) as archive:
        names = [name for name in archive if name.startswith(prefix)]
        if not names and prefix != BIDS:
            raise InputError(
                f"{file} was written by an earlier release, which kept no {prefix[:-1]}. Run the "
                "study again into a new folder."
            )
        return pd.DataFrame({name.removeprefix(prefix): archive[name] for name in names})


def read_labels(file: Path, table: str, what: str = "names") -> pd.Series:
    """Return a table's "names" or "kinds", which are empty in the parts of release 0.1."""
    with _opened(file) as archive:
        if f"res_{table}" not in archive:
            return pd.Series(dtype=object)
        return pd.Series(archive.get(f"{what}_{table}", ""), archive[f"res_{table}"], object)


def read_grid(file: Path) -> dict[str, pd.DataFrame]:
    """Return the tables that draw a part's grid, or none if its release did not keep them."""
    with _opened(file) as archive:
        return grid_tables(archive[GRID]) if GRID in archive else {}


def read_input(file: Path, table: str, column: str) -> pd.DataFrame:
    """Return a limit or a switching state by step, with no columns if it was not kept."""
    steps = range(read_facts(file)["horizon"]["steps"])
    with _opened(file) as archive:
        if (key := input_key(table, column)) not in archive:
            return pd.DataFrame(index=steps)
        return pd.DataFrame(archive[key], steps, archive[input_key(table, "index")])


def read_source_buses(file: Path) -> Array:
    """Return none for a part of a release that did not keep them."""
    with _opened(file) as archive:
        return np.asarray(archive.get(_SOURCES, []), int)


def read_steps(file: Path) -> pd.DataFrame:
    """Return a part's totals by step, of which release 0.1 kept none."""
    with _opened(file) as archive:
        names = (name for name in archive if name.startswith(STEPS))
        return pd.DataFrame({name.removeprefix(STEPS): archive[name] for name in names})


def series_names(file: Path) -> list[tuple[str, ...]]:
    with _opened(file) as archive:
        return [tuple(name.split(".")) for name in archive if "." in name]
