"""A digest of a part's inputs, so that a resumed study is the same study."""

import inspect
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from .._inputs.inverters import curves
from .._inputs.inverters.der_controllers import settings_of
from .._inputs.market import fleets
from .._inputs.series import samples
from .._inputs.series.controllers import tap_controllers
from .._inputs.series.horizon import read_horizon
from .._inputs.series.profiles import Profiles
from .._inputs.tables.cells import BID_TABLE, KIND_COLUMN, SITE_TABLE, element_tables, numbers
from .._inputs.tables.spelling import is_label, pandapowers_columns
from .._run_market import run_market
from .._types import Net
from .digest import digest_of

PREFIX = "tables_"
NO_EFFECT = ("engine", "executor", "progress", "time_limit_s", "max_rounds", "max_bus_steps")
_UNREAD_TABLES = ("controller", "measurement", "group", "output_writer")
_READ_APART = ("profile", "sample", "fleet", "horizon", "format", "currency")
_LABELS = ("name", "geo", "coords", "zone", "std_type")
_OUR_TEXTS = (KIND_COLUMN, BID_TABLE, SITE_TABLE, "phases", *curves.TEXTS)
_SETTINGS = (
    "element", "element_index", "side", "tol", "check_tap_bounds",
    "vm_set_pu", "vm_lower_pu", "vm_upper_pu",
)  # fmt: skip


def chosen_options(options: dict[str, Any]) -> dict[str, Any]:
    """Return those that bear on the result and differ from their defaults."""
    parameters = inspect.signature(run_market).parameters
    return {
        name: value
        for name, value in options.items()
        if name not in NO_EFFECT and (name not in parameters or value != parameters[name].default)
    }


def inputs_digest(net: Net, profiles: Profiles, options: dict[str, Any], steps: int) -> str:
    """Digest the options but for a hook, and the net's inputs over its first so many steps."""
    horizon = read_horizon(net)
    tables = {name: rows for name, rows in element_tables(net) if name not in _UNREAD_TABLES}
    ours = (name for name in net if name.startswith("dlmp_") and name[5:] not in _READ_APART)
    tables |= {name: net[name] for name in ours}
    stays, owner = fleets.read_fleets(net, net.storage.index.sort_values())
    wraps = (stays["departure_step"] < stays["arrival_step"]).any()
    stays = stays.assign(owner=owner)[~(stays["arrival_step"] >= steps)]
    tables["fleet"] = stays.reset_index(drop=True)
    facts = {
        "options": chosen_options(options) | {"hook": None},
        "net": [net.sn_mva, net.f_hz, dict(net.user_pf_options)],
        "horizon": [horizon.part(0, steps).as_row(), horizon.steps * bool(wraps)],
        "tables": {name: dict(_cells(profiles, name, rows)) for name, rows in tables.items()},
        "profiles": {
            key: [sorted(series), series.to_numpy(float)[:steps, series.columns.argsort()]]
            for key, series in profiles.items()
        },
    }
    if options.get("risk") is not None:
        facts["samples"] = [[*key, list(names.items())] for *key, names in samples.pointers(net)]
    for number, rule in tap_controllers(net).items() if options.get("run_control") else ():
        settings = [np.atleast_1d(getattr(rule, name, np.nan)) for name in _SETTINGS]
        turn = np.atleast_1d(net.controller.at[number, "level"]).astype(float)
        facts[f"controller {number}"] = [type(rule).__name__, settings, turn]
    if options.get("run_control") and (inverters := settings_of(net)):
        facts["inverters"] = inverters
    return digest_of(facts)


def _cells(profiles: Profiles, table: str, rows: pd.DataFrame) -> Iterator[tuple[str, Any]]:
    """Yield the numbers of each column, and any text in those that pandapower or the market knows.

    Labels, empty columns and cells that a profile overrules do not count.
    """
    rows = rows if rows.index.is_monotonic_increasing else rows.sort_index()
    yield "", rows.index.to_numpy()
    for label, cells in rows.items():
        column, values = str(label), cells.to_numpy()
        is_known = column in _OUR_TEXTS or table.startswith("dlmp_")
        is_known |= column in pandapowers_columns(table) or (table, column) == (SITE_TABLE, "name")
        if not is_known and ("dlmp_" in column or is_label(column)):
            continue
        if column in _LABELS and table != SITE_TABLE:
            continue
        found = values.astype(float) if values.dtype.kind in "biuf" else _numbers(rows, label)
        is_text = np.isnan(found) & pd.notna(values) & is_known
        texts = {row: _text(values[row]) for row in np.flatnonzero(is_text).tolist()}
        if (profile := profiles.get((table, column))) is not None:
            found = np.where(rows.index.isin(profile.columns), np.nan, found)
        if (texts := {row: t for row, t in texts.items() if len(t)}) or not np.isnan(found).all():
            yield column, [found, texts]


def _numbers(rows: pd.DataFrame, column: Any) -> Any:
    with suppress(TypeError, ValueError):
        return numbers(rows, column)
    return np.full(len(rows), np.nan)


def _text(cell: Any) -> Any:
    """A cell may also hold a list, such as a cost's points."""
    with suppress(TypeError, ValueError):
        return cell if isinstance(cell, str) else np.array(cell, float, ndmin=1)
    return type(cell).__name__
