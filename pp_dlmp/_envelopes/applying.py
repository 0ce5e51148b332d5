"""Writing envelopes into a net, as the limits of its rows and sites."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._errors import warn
from .._inputs.market.sites import MAX_EXPORT, MAX_IMPORT
from .._inputs.market.sites import TABLE as SITE_TABLE
from .._inputs.series.horizon import read_horizon
from .._inputs.series.profiles import set_profile
from .._inputs.tables.findings import input_error, listing
from .._inputs.tables.reader import Reader
from .._market.market import Market
from .._optimise.expressions import NONE, add_at
from .._participants.base import PLACEHOLDER_MW, Participants
from .._types import Array, Net
from .members import Customer, Group, owners

_Profile = tuple[str, str, pd.Index, Array]


def apply_envelopes(
    net: Net, original: Net, market: Market, customers: list[Customer], granted_mw: Array
) -> None:
    """The new values follow from the `original` net's, so that a second call changes nothing."""
    if read_horizon(net) != market.horizon:
        remedy = "Give the net that they were worked out for"
        raise input_error("dlmp_horizon", "", [], "differs from that of the envelopes", remedy)
    reader, (export_mw, import_mw) = Reader(original), np.hsplit(granted_mw, 2)
    profiles, lost_mwh = _cuts(reader, market, customers, export_mw, import_mw)
    if customers[0][0] == SITE_TABLE:
        index = pd.Index([site for _, site in customers])
        profiles += [(SITE_TABLE, MAX_EXPORT.name, index, export_mw)]
        profiles += [(SITE_TABLE, MAX_IMPORT.name, index, import_mw)]
    else:
        for group in market.participants:
            customer = owners(market, group, customers)
            if len(places := np.flatnonzero((customer != NONE) & ~_is_given(group))):
                ends = group.sign * np.array([-export_mw, import_mw])[..., customer[places]]
                profiles += _limits(reader, group.some(places), *np.sort(ends, axis=0))
    for table, _, index, _ in profiles:
        if len(missing := index.difference(net.get(table, pd.DataFrame()).index)):
            remedy = "Give the net that they were worked out for"
            raise input_error(table, "", missing, "has an envelope, but is not in this net", remedy)
    for table, column, index, values in profiles:
        set_profile(net, table, column, pd.DataFrame(values, columns=index))
    for table, mwh in lost_mwh.items():
        warn(
            f"{table}.scaling, index {listing(mwh.index)}: the envelopes cut "
            f"{1e3 * mwh.sum():,.2f} kWh of fixed demand, which later results will not count as "
            "shed. Keep a copy of the net, or make these rows controllable."
        )


def _is_given(group: Group) -> Array:
    """Mark the elements whose power is their p_mw times their scaling."""
    if isinstance(group, Participants) and "scaling" not in group.data:
        return np.broadcast_to(group.data.get("holds_p_mw", [False])[0], len(group.index))
    return np.full(len(group.index), not group.table.endswith("ward"))


def _limits(reader: Reader, group: Participants, low: Array, high: Array) -> Iterator[_Profile]:
    if "fixed_p_mw" in group.data:  # which comes on top of the limits
        fixed = np.clip(group["fixed_p_mw"], low, high)
        low, high = low - fixed, high - fixed
        yield group.table, "fixed_p_mw", group.index, fixed
    for column, none in ("min_p_mw", -np.inf), ("max_p_mw", np.inf):
        given = np.nan_to_num(reader.peek(group.table, column, group.index), nan=none)
        yield group.table, column, group.index, np.clip(given, low, high)


def _cuts(
    reader: Reader, market: Market, customers: list[Customer], export_mw: Array, import_mw: Array
) -> tuple[list[_Profile], dict[str, pd.Series]]:
    """Scale down the given powers that break an envelope. Load goes only if nothing can feed it.

    Also return by table the MWh of demand that each row loses.
    """
    groups: list[Group] = [*market.participants, *market.fixed]
    fed, drawn, can_feed = np.zeros((3, len(export_mw), len(customers) + 1))
    given = []
    for group in groups:
        customer = np.where(_is_given(group), owners(market, group, customers), NONE)
        if isinstance(group, Participants):
            flexible = np.where(_is_given(group), NONE, owners(market, group, customers))
            add_at(can_feed, flexible, -group.withdrawal_ranges()[0, 0].clip(-PLACEHOLDER_MW, 0))
            p_mw, scaling = (reader.peek(group.table, c, group.index) for c in ("p_mw", "scaling"))
            p_mw = group.sign * np.nan_to_num(p_mw) * np.nan_to_num(scaling, nan=1) * group.is_live
        else:
            p_mw = group.withdrawal_mva.real
        add_at(fed, customer, -p_mw.clip(max=0))
        add_at(drawn, customer, p_mw.clip(0))
        given.append((group, customer, p_mw))
    feeding, drawing = (
        np.minimum((np.pad(mw, ((0, 0), (0, 1)), constant_values=np.inf) + other), given_mw)
        / np.where(given_mw, given_mw, 1.0)
        for mw, given_mw, other in (
            (export_mw, fed, drawn),
            (import_mw, drawn, fed + can_feed),
        )
    )
    parts = defaultdict(list)  # a row that is split by phase comes in several groups
    for group, customer, p_mw in given:
        share = np.select([p_mw < 0, p_mw > 0], [feeding[:, customer], drawing[:, customer]], 1.0)
        parts[group.table].append([pd.DataFrame(values.T, group.index) for values in (share, p_mw)])
    profiles, lost_mwh = [], {}
    for table, pieces in parts.items():
        shares, powers = (
            pd.concat(frames).groupby(level=0) for frames in zip(*pieces, strict=True)
        )
        kept = shares.min().loc[lambda rows: (rows < 1 - 1e-12).any(axis=1)]
        if len(kept):
            scaling = np.nan_to_num(reader.peek(table, "scaling", kept.index), nan=1.0)
            profiles.append((table, "scaling", kept.index, scaling * kept.to_numpy().T))
            mwh = ((1 - kept) * powers.sum().clip(lower=0)).sum(axis=1) * market.horizon.step_hours
            if mwh.any():
                lost_mwh[table] = mwh[mwh > 0]
    return profiles, lost_mwh
