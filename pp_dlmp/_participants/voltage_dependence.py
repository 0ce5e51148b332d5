"""Fixed loads with a share of constant current or constant impedance."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._inputs.tables.reader import Column, Reader, compact
from .._optimise.expressions import add_at
from .._types import Array
from .base import Participants
from .fixed import FixedElements

SHARES = tuple(f"const_{part}_{power}_percent" for part in "iz" for power in "pq")
_BEFORE_THE_SPLIT = ("const_z_percent", "const_i_percent")


def with_voltage_dependence(
    reader: Reader,
    groups: list[Participants],
    fixed: list[FixedElements],
    is_there: Array,
    as_in_runpp: bool = True,
) -> list[FixedElements]:
    """Add to the fixed loads the parts S_i and S_z of S(V) = S + S_i (V - 1) + S_z (V² - 1).

    This is the ZIP model, with S in MVA and V in pu. `is_there` marks, steps x fixed loads, those
    that are in service and supplied. Without `as_in_runpp`, each load follows its own shares.
    """
    for group in (group for group in groups if group.table == "load"):
        depends = _shares(reader, group.index).any(axis=(0, 1, 2))
        problem = "a load that is dispatched or may be shed cannot also depend on the voltage"
        remedy = "Set its const_z and const_i shares to 0, or make it a fixed load"
        group.flag(reader, "const_*_percent", depends, problem, remedy)
    loads = next((elements for elements in fixed if elements.table == "load"), None)
    if loads is None or not (shares := _shares(reader, loads.index)).any():
        return fixed
    parts = _parts(shares, loads.withdrawal_mva)
    if as_in_runpp:
        # A participant's power never depends on the voltage, so runpp is not followed beside one.
        is_alone = ~np.isin(loads.node, np.concatenate([group.node for group in groups]))
        parts = _follow_runpp(reader, loads, fixed, shares, is_there, is_alone)
    return [replace(e, by_voltage=parts) if e is loads else e for e in fixed]


def _follow_runpp(
    reader: Reader,
    loads: FixedElements,
    fixed: list[FixedElements],
    shares: Array,
    is_there: Array,
    is_alone: Array,
) -> Array:
    """runpp applies the mean of a bus's shares to all the power there.

    Of fused buses it takes the mean of an arbitrary one, which cannot be followed if they differ.
    """

    def totals(values: Array, places: Array, at: Array) -> Array:
        sums = np.zeros((*values.shape[:-1], max(places.max(), at.max()) + 1), values.dtype)
        add_at(sums, places, values)
        return sums[..., at]

    def per_load(values: Array, places: Array) -> Array:
        return values / np.maximum(totals(is_there.astype(float), places, places), 1)

    node, bus = loads.node, pd.factorize(reader.net.load["bus"].loc[loads.index])[0]
    mean, of_bus = (per_load(totals(shares * is_there, at, at), at) for at in (node, bus))
    differs = ~np.isclose(mean, of_bus).all(axis=(0, 1)) & is_there
    is_ambiguous = totals(differs.astype(float), node, node) > 0
    others = sum(totals(e.withdrawal_mva, e.node, node) for e in fixed if e is not loads)
    separate = _parts(shares, loads.withdrawal_mva)
    averaged = _parts(mean, loads.withdrawal_mva + per_load(others * is_there, node))
    parts = np.where(is_alone & ~is_ambiguous, averaged, separate)
    reader.findings.note(
        "load",
        "const_*_percent",
        loads.index[~np.isclose(parts, separate, atol=1e-12).all(axis=(0, 1))],
        "runpp applies the mean of a bus's shares to all its fixed power, and so does the market",
        "Give a bus's loads equal shares, and put other elements behind a line of their own",
    )
    reader.findings.note(
        "load",
        "const_*_percent",
        loads.index[(is_ambiguous & is_alone).any(axis=0)],
        "each load follows its own shares, whereas runpp applies those of one bus to all the "
        "buses that closed switches join to it",
        "To compare with runpp, give these loads equal shares or the switches a z_ohm",
    )
    return parts


def _parts(shares: Array, power: Array) -> Array:
    return shares[:, 0] * power.real + 1j * shares[:, 1] * power.imag


def _shares(reader: Reader, index: pd.Index) -> Array:
    """Return the shares of current and of impedance, each for P and Q, by step and load."""
    if not reader.net.user_pf_options.get("voltage_depend_loads", True):
        return np.zeros((2, 2, 1, len(index)))
    for name in reader.net.load.columns.intersection(_BEFORE_THE_SPLIT):
        is_set = reader.series("load", Column(name, default=0.0), index) != 0
        new_name = name.replace("_percent", "_p_percent")
        remedy = f"Give {new_name} and the matching _q_percent column instead"
        reader.findings.flag("load", name, index, is_set, "runpp no longer reads it", remedy)
    columns = (reader.series("load", Column(name, default=0.0), index) for name in SHARES)
    cells = np.array(np.broadcast_arrays(*map(compact, columns)))
    shares = cells.reshape(2, 2, *cells.shape[1:]) / 100
    for power, total in zip("pq", shares.sum(axis=0), strict=True):
        column, problem = f"const_z_{power}_percent", f"is over 100 with const_i_{power}_percent"
        reader.findings.flag("load", column, index, total > 1 + 1e-9, problem, "Lower them")
    return shares
