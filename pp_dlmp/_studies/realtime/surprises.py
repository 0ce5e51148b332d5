"""Where what happened differs from the forecast."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._inputs.inverters import capability, curves
from ..._inputs.inverters.der_controllers import settings_of, take_power_profiles
from ..._inputs.market.fleets import POINTER
from ..._inputs.market.sites import MEMBER_COLUMN
from ..._inputs.series.profiles import whole_columns
from ..._inputs.tables.cells import BID_TABLE, BUS_COLUMNS, KIND_COLUMN, element_tables, texts
from ..._inputs.tables.findings import Findings
from ..._inputs.tables.reader import Reader
from ..._types import Array
from ..digest import digest_of

_SAME_AS_CLEARED = "Make the actual net from a copy of the one that was cleared"
_CANNOT_DIFFER = "cannot differ in real time", _SAME_AS_CLEARED
_TEXTS = (KIND_COLUMN, POINTER, BID_TABLE, MEMBER_COLUMN, "phases", *curves.TEXTS, capability.STYLE)
_FIXED = (*BUS_COLUMNS, capability.FLAG, capability.POINTER)
# What holds for a whole day or before it, and so cannot become known step by step
_FIXED_AHEAD = re.compile(r".*(?<!per)_mwh|.*_per_day|.*soc_percent|(peak|initial|previous).*")
_UNLIMITED_IF_EMPTY = re.compile(r"max_(p_mw|q_mvar|s_mva|loading_percent|(im|ex)port_mw)|ramp_.*")
_UNREAD_TABLES = ("controller", "measurement", "group")


class Surprise(NamedTuple):
    """The elements of a column that differ at any step, with their values as steps x elements."""

    elements: pd.Index
    forecast: Array
    actual: Array

    @property
    def steps(self) -> Array:
        return np.asarray(_differ(self.forecast, self.actual).any(axis=1))


def find_surprises(
    forecast: Reader, actual: Reader, run_control: bool = False
) -> dict[tuple[str, str], Surprise]:
    """Both readers are left with their DERControllers' power as p_mw, if those run."""
    found: dict[tuple[str, str], Surprise] = {}
    findings = Findings()
    for reader in (forecast, actual):
        take_power_profiles(reader, run_control)
    tables = {name for reader in (forecast, actual) for name, _ in element_tables(reader.net)}
    horizons = [(h.steps, h.step_hours) for h in (forecast.horizon, actual.horizon)]
    is_another_day = "start" in actual.horizon.change_from(forecast.horizon)
    if is_another_day or not np.allclose(horizons[0], horizons[1]):
        findings.add("horizon", "", [], "differs in the actual net", _SAME_AS_CLEARED)
    tiers = zip(vars(forecast.carbon).values(), vars(actual.carbon).values(), strict=True)
    if not all(np.shape(a) == np.shape(b) and np.allclose(a, b) for a, b in tiers):
        findings.add("dlmp_carbon", "", [], "differs in the actual net", _SAME_AS_CLEARED)
    for table in sorted(tables.difference(_UNREAD_TABLES)):
        one, other = (reader.net.get(table, pd.DataFrame()) for reader in (forecast, actual))
        if len(odd := one.index.symmetric_difference(other.index)):
            findings.add(table, "", odd, "is in only one of the two nets", _SAME_AS_CLEARED)
        elif not findings:
            other = other.loc[one.index]
            for column in _TEXTS:
                wrong = (texts(one, column) != texts(other, column)).to_numpy()
                findings.flag(table, column, one.index, wrong, *_CANNOT_DIFFER)
            found |= _in_table(table, forecast, actual, findings)
    for key in {*forecast.profiles, *actual.profiles}:
        plans = [reader.profiles.get(key, pd.DataFrame()) for reader in (forecast, actual)]
        if key[0] == "controller" and not plans[0].round(9).equals(plans[1].round(9)):
            findings.add(*key, [], *_CANNOT_DIFFER)
    if run_control and len({digest_of(settings_of(own.net)) for own in (forecast, actual)}) > 1:
        problem = "the settings of a DERController cannot differ in real time"
        findings.add("controller", "", [], problem, _SAME_AS_CLEARED)
    findings.raise_any()
    return found


def _in_table(
    table: str, forecast: Reader, actual: Reader, findings: Findings
) -> dict[tuple[str, str], Surprise]:
    columns, found, index = set(), {}, forecast.net[table].index
    for reader in (forecast, actual):
        columns |= set(reader.net[table].select_dtypes(["number", "bool"]))
        columns |= {column for name, column in reader.profiles if name == table}
    for column in sorted(c for c in map(str, columns) if "dlmp_" not in c and c != "name"):
        expected, real = (_values(reader, table, column, index) for reader in (forecast, actual))
        if not (differs := _differ(expected, real).any(axis=0)).any():
            continue
        if _UNLIMITED_IF_EMPTY.fullmatch(column):
            expected = np.where(np.isnan(expected) & ~np.isnan(real), np.inf, expected)
        is_gap = np.isnan(expected) != np.isnan(real)
        if column in _FIXED or table == capability.TABLE or _FIXED_AHEAD.fullmatch(column):
            findings.flag(table, column, index, differs, *_CANNOT_DIFFER)
        problem = "has a number in only one of the two nets"
        findings.flag(table, column, index, is_gap, problem, "Give it in both, or in neither")
        found[table, column] = Surprise(index[differs], expected[:, differs], real[:, differs])
    return found


def _values(reader: Reader, table: str, column: str, index: pd.Index) -> Array:
    key, no_profile = (table, column), pd.DataFrame(index=range(reader.horizon.steps))
    values = whole_columns(reader.net, {key: reader.profiles.get(key, no_profile)})[key]
    return values[:, reader.net[table].index.get_indexer(index)]


def _differ(one: Array, other: Array) -> Array:
    """Saving a net changes its last digits."""
    return ~np.isclose(one, other, rtol=1e-9, atol=1e-12, equal_nan=True)
