"""Fixed loads with a share of constant current or constant impedance."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._inputs.net.reader import Column, Reader
from .._optimise.expressions import add_at
from .._types import Array
from .base import Participants
from .fixed import FixedElements

SHARES = tuple(f"const_{part}_{power}_percent" for part in "iz" for power in "pq")
_BEFORE_THE_SPLIT = ("const_z_percent", "const_i_percent")


def with_voltage_dependence(
    reader: Reader, groups: list[Participants], fixed: list[FixedElements], is_there: Array
) -> list[FixedElements]:
    """`is_there` marks, steps x fixed loads, those that are in service and supplied."""
    for group in (own for own in groups if own.table == "load"):
        depends = _shares(reader, group.index).any(axis=(0, 1, 2))
        problem = "a load that is dispatched or may be shed cannot also depend on the voltage"
        remedy = "Set its const_z and const_i shares to 0, or make it a fixed load"
        reader.findings.flag("load", "const_*_percent", group.index, depends, problem, remedy)
    loads = next((own for own in fixed if own.table == "load"), None)
    if loads is None or not (shares := _shares(reader, loads.index)).any():
        return fixed
    own = _parts(shares, loads.withdrawal_mva)

    # runpp applies the mean of a bus's shares to all the power there. A participant's is its own.
    def at_its_node(values: Array, nodes: Array) -> Array:
        totals = np.zeros((*values.shape[:-1], max(e.node.max() for e in fixed) + 1), values.dtype)
        add_at(totals, nodes, values)
        return totals[..., loads.node]

    count = np.maximum(at_its_node(is_there.astype(float), loads.node), 1)
    others = sum(at_its_node(e.withdrawal_mva, e.node) for e in fixed if e is not loads)
    mean = at_its_node(shares * is_there, loads.node) / count
    as_in_runpp = _parts(mean, loads.withdrawal_mva + others * is_there / count)
    is_shared = np.isin(loads.node, np.concatenate([group.node for group in groups]))
    parts = np.where(is_shared, own, as_in_runpp)
    reader.findings.note(
        "load",
        "const_*_percent",
        loads.index[~np.isclose(parts, own, atol=1e-12).all(axis=(0, 1))],
        "runpp applies the mean of a bus's shares to all its fixed power, and so does the market",
        "Give a bus's loads equal shares, and put other elements behind a line of their own",
    )
    return [replace(e, by_voltage=parts) if e is loads else e for e in fixed]


def _parts(shares: Array, power: Array) -> Array:
    return shares[:, 0] * power.real + 1j * shares[:, 1] * power.imag


def _shares(reader: Reader, index: pd.Index) -> Array:
    """Return the shares of current and of impedance, each for P and Q, by step and load."""
    if not reader.net.user_pf_options.get("voltage_depend_loads", True):
        return np.zeros((2, 2, 1, len(index)))
    for name in reader.net.load.columns.intersection(_BEFORE_THE_SPLIT):
        is_set = reader.series("load", Column(name, default=0.0), index) != 0
        remedy = (
            f"Give {name.replace('_percent', '_p_percent')} and the matching _q_percent column "
            "instead"
        )
        reader.findings.flag("load", name, index, is_set, "runpp no longer reads it", remedy)
    cells = np.array([reader.series("load", Column(name, default=0.0), index) for name in SHARES])
    shares = cells.reshape(2, 2, *cells.shape[1:]) / 100
    for power, total in zip("pq", shares.sum(axis=0), strict=True):
        column, problem = f"const_z_{power}_percent", f"is over 100 with const_i_{power}_percent"
        reader.findings.flag("load", column, index, total > 1 + 1e-9, problem, "Lower them")
    return shares
