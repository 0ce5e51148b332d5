"""EV fleets, a row for each stay at a charger. A storage row points to its fleet by name.

Many fleets are handled as one table of stays. `owner` then has the position of each stay's fleet,
and is sorted.
"""

import re
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import warn
from ..._types import Array, Net
from ..tables.cells import (
    FLEET_TABLE,
    content_name,
    flags,
    need_format,
    read_table,
    set_cells,
    texts,
    write_table,
)
from ..tables.findings import Findings, input_error, listing
from ..tables.spelling import did_you_mean, is_label, likely_names

TABLE = POINTER = FLEET_TABLE
REQUIRED = (
    "arrival_step",
    "departure_step",
    "arrival_e_mwh",
    "departure_e_mwh",
    "min_e_mwh",
    "max_e_mwh",
    "max_p_mw",
)
_ENERGIES = REQUIRED[2:6]
_CSV_ROW = re.compile(r'(?:[^"\n]|"[^"]*")*\n')
SESSION_ENERGY, IS_SESSION = "energy_mwh", "is_session"
# The parts of a step that a session has before its first whole step, and after its last
SHARES = ("early_share", "late_share")
_OF_THE_WHOLE_FLEET = (
    "charge_efficiency",
    "discharge_efficiency",
    "self_discharge_per_h",
    "degradation_per_mw2h",
    "wear_per_mwh",
    "max_cycles_per_day",
    "unmet_cost_per_mwh",
    "at_least_departure",
)


def as_stays(
    fleet: Any, owner: Array | None = None, place: str = "fleet.name, index"
) -> pd.DataFrame:
    """Return a user's fleet as numbers, with each row's `stay` number and `name`.

    A session becomes a stay that fills an empty, lossless store, between fractional steps. `place`
    goes before the labels of rows in a warning.
    """
    remedy = (
        "Give a DataFrame with one row for each stay at a charger, and the columns "
        f"{', '.join(REQUIRED)}"
    )
    remedy += f"; a charging session has {SESSION_ENERGY} in place of the four energies"
    if not isinstance(fleet, pd.DataFrame) or not len(fleet):
        raise input_error("fleet", "", [], "has no rows", remedy)
    findings, optional = Findings(), _ENERGIES if SESSION_ENERGY in fleet else ()
    for column in set(REQUIRED).difference(fleet.columns, optional):
        findings.add("fleet", column, [], "the column is missing", remedy)
    findings.raise_any()
    cells = fleet.reindex(columns=[*REQUIRED, "min_p_mw", SESSION_ENERGY, *SHARES])
    stays = cells.apply(pd.to_numeric, errors="coerce").astype(float)
    for column in cells:
        text = (stays[column].isna() & cells[column].notna()).to_numpy()
        findings.flag("fleet", column, fleet.index, text, "is no number", "Give a number")
    stays = _with_sessions(stays, findings)
    findings.raise_any()
    findings.warn_of_notes()
    _warn_of_other_columns(fleet, cells.columns)
    stays["min_p_mw"] = stays["min_p_mw"].fillna(-stays["max_p_mw"])
    owner = np.zeros(len(fleet), int) if owner is None else owner
    stays["stay"] = stays.groupby(owner).cumcount().to_numpy()
    if fleet.index.dtype.kind in "iu":
        repeats = pd.MultiIndex.from_arrays([owner, fleet.index]).duplicated()
        stays["stay"] = np.where(np.isin(owner, owner[repeats]), stays["stay"], fleet.index)
    stays["name"] = [str(name) for name in fleet.get("name", fleet.index)]
    if "name" in fleet:
        _warn_of_overlaps(stays, owner, fleet["name"].notna().to_numpy(), place)
    return stays.reset_index(drop=True)


def _with_sessions(stays: pd.DataFrame, findings: Findings) -> pd.DataFrame:
    energy = stays.pop(SESSION_ENERGY).to_numpy()
    early, late = (stays.pop(name).fillna(0.0).to_numpy() for name in SHARES)
    has_energies = stays[list(_ENERGIES[:2])].notna().any(axis=1).to_numpy()
    is_session = ~np.isnan(energy) & ~has_energies
    for column, is_idle in {
        SESSION_ENERGY: ~np.isnan(energy) & has_energies,
        "min_p_mw": is_session & (stays["min_p_mw"] < 0),
        **{name: is_session & stays[name].notna() for name in _ENERGIES[2:]},
        **dict(zip(SHARES, ~is_session & (np.array([early, late]) != 0), strict=True)),
    }.items():
        remedy = f"A row has either the four energies, or {SESSION_ENERGY} and no feeding back"
        findings.note("fleet", column, stays.index[is_idle], "is not read", remedy)
    if not is_session.any():
        return stays
    wrong = is_session & ((energy < 0) | np.isinf(energy))
    findings.flag("fleet", SESSION_ENERGY, stays.index, wrong, "is no amount", "Give 0 or more")
    for column, share in zip(SHARES, (early, late), strict=True):
        wrong = is_session & ((share < 0) | (share > 1))
        findings.flag("fleet", column, stays.index, wrong, "is no share", "Give 0 to 1")
    sessions = stays.assign(
        arrival_step=stays["arrival_step"] - early,
        departure_step=stays["departure_step"] + late,
        **dict.fromkeys(["arrival_e_mwh", "min_e_mwh", "min_p_mw"], 0.0),
        **dict.fromkeys(["departure_e_mwh", "max_e_mwh"], energy),
    )
    stays = stays.mask(np.broadcast_to(is_session[:, None], stays.shape), sessions)
    return stays.assign(**{IS_SESSION: is_session.astype(float)})


def _warn_of_overlaps(stays: pd.DataFrame, owner: Array, is_named: Array, place: str) -> None:
    """The stays of one name in one fleet are one vehicle, which cannot be at two chargers."""
    start, end = stays[["arrival_step", "departure_step"]].to_numpy(float).T
    spans = pd.DataFrame({"owner": owner, "name": stays["name"].array, "start": start, "end": end})
    is_within_a_step = (start % 1 == 0) & (start < end) & (end < start + 1)  # at an unknown time
    spans = spans[is_named & (spans["name"] != "") & ~is_within_a_step]
    wraps = spans["end"] < spans["start"]
    parts = spans.assign(end=spans["end"].mask(wraps, np.inf)), spans[wraps].assign(start=0.0)
    spans = pd.concat(parts).sort_values("start").reset_index(names="row")
    vehicle = spans.groupby(["owner", "name"]).ngroup()
    busy_until = spans["end"].groupby(vehicle).cummax().groupby(vehicle).shift()
    clashes = np.minimum(busy_until, spans["end"]) > spans["start"] + 1e-6
    if clashes.any():
        rows, names = stays.index[np.unique(spans["row"][clashes])], spans["name"][clashes].unique()
        warn(
            f"{place} {listing(rows)}: overlaps another stay of {listing(names)}, which then "
            "charges at two chargers at once. Correct the times, or give each vehicle its own name."
        )


def _warn_of_other_columns(fleet: pd.DataFrame, read: pd.Index) -> None:
    for column in fleet.columns.difference([*read, "name", "row"], sort=False):
        if likely := likely_names(str(column), read):
            warn(f"fleet.{column}: the market reads no such column. {did_you_mean(likely)}.")
        elif likely_names(str(column), _OF_THE_WHOLE_FLEET) or column in _OF_THE_WHOLE_FLEET:
            warn(
                f"fleet.{column}: is not read for single stays. Give it as an argument to "
                "create_ev_aggregator."
            )
        elif "v2g" in str(column).lower():
            warn(f"fleet.{column}: is not read. Give min_p_mw=0 for a stay that may not feed back.")
        elif fleet[column].dtype.kind in "biuf" and not is_label(str(column)):
            warn(f"fleet.{column}: is not read. A row is one stay, with {', '.join(read[:9])}.")


def slices(owner: Array, count: int) -> list[slice]:
    """Return the rows of each of `count` fleets."""
    return [slice(*ends) for ends in pairwise(np.searchsorted(owner, range(count + 1)).tolist())]


def total_capacity_mwh(stays: pd.DataFrame, owner: Array, count: int) -> Array:
    capacity = stays["max_e_mwh"].to_numpy()
    return np.array([np.nansum(capacity[rows]) for rows in slices(owner, count)])


def write_fleets(net: Net, index: pd.Index, stays: pd.DataFrame, owner: Array) -> None:
    """Store the stays, and point each storage row that has any to its fleet."""
    if not len(stays):
        return
    present, first, owner = np.unique(owner, return_index=True, return_inverse=True)
    has_sessions = np.bincount(owner, flags(stays, IS_SESSION, False)) > 0
    # A fleet is stored and named alike, whichever others come with it.
    if IS_SESSION in stays:
        stays = stays.assign(**{IS_SESSION: stays[IS_SESSION].where(has_sessions[owner])})
    tables = {True: stays, False: stays.drop(columns=IS_SESSION, errors="ignore")}
    lines = {key: _CSV_ROW.findall(tables[key].to_csv(index=False)) for key in set(has_sessions)}
    contents = (
        lines[key][0] + "".join(lines[key][rows.start + 1 : rows.stop + 1])
        for key, rows in zip(has_sessions, slices(owner, len(present)), strict=True)
    )
    names = pd.Index([content_name("fleet", content.encode()) for content in contents])
    stored = read_table(net, TABLE)
    is_new = ~names.duplicated() & ~names.isin([] if stored is None else stored["fleet"])
    if is_new.any():
        rows = stays.assign(fleet=names[owner], row=np.arange(len(stays)) - first[owner])
        rows = rows[is_new[owner]]
        write_table(net, TABLE, rows if stored is None else pd.concat([stored, rows]))
    set_cells(net.storage, index[present], POINTER, names, object)
    if has_sessions.any():
        need_format(net, 2)


def read_fleets(net: Net, index: pd.Index) -> tuple[pd.DataFrame, Array]:
    """Return the stays of these storage rows, and their `owner`. A lost fleet has none."""
    stored = read_table(net, TABLE)
    if stored is None:
        stored = pd.DataFrame(columns=[*REQUIRED, "min_p_mw", "stay", "fleet", "row"], dtype=float)
    unique = stored.drop_duplicates(["fleet", "row"])  # merged nets may each bring the same fleet
    by_name, none = unique.groupby("fleet").indices, np.zeros(0, int)
    rows = [by_name.get(name, none) for name in texts(net.storage, POINTER).loc[index]]
    stays = unique.drop(columns=["fleet", "row"]).iloc[np.concatenate([none, *rows])]
    return stays.reset_index(drop=True), np.repeat(np.arange(len(rows)), list(map(len, rows)))


def plugged_share(stays: pd.DataFrame, steps: int) -> Array:
    """Return, steps x stays, the share of each step for which the vehicle is plugged in."""
    return share_at(np.arange(steps)[:, None], *plugged_span(stays, steps), steps)


def plugged_span(stays: pd.DataFrame, steps: int) -> tuple[Array, Array]:
    """Return each arrival and departure. One that wraps round lies beyond the horizon."""
    arrival, departure = stays[["arrival_step", "departure_step"]].to_numpy(float).T
    return arrival, departure + steps * (departure < arrival)


def share_at(step: Array, arrival: Array, leaves: Array, steps: int) -> Array:
    direct, wrapped = (
        (np.minimum(leaves, start + 1) - np.maximum(arrival, start)).clip(0)
        for start in (step, step + steps)
    )
    return direct + wrapped


def connected_steps(stays: pd.DataFrame, steps: int) -> tuple[Array, Array, Array]:
    """List each stay and step at which a vehicle is connected, and the share of that step."""
    (first, length), (arrival, leaves) = whole_steps(stays, steps), plugged_span(stays, steps)
    stay = np.repeat(np.arange(len(stays)), length.clip(0))
    step = (first[stay] + np.arange(len(stay)) - np.searchsorted(stay, stay)) % steps
    return stay, step, share_at(step, arrival[stay], leaves[stay], steps)


def sum_by_fleet(step: Array, owner: Array, values: Array, shape: tuple[int, int]) -> Array:
    """Add up values that each have a step and a fleet, as steps x fleets."""
    return np.bincount(step * shape[1] + owner, values, shape[0] * shape[1]).reshape(shape)


def whole_steps(stays: pd.DataFrame, steps: int) -> tuple[Array, Array]:
    """Return the first step that each stay touches, and how many it touches."""
    arrival, departure = stays[["arrival_step", "departure_step"]].to_numpy(float).T
    first, stop = np.floor(arrival), np.ceil(departure) + steps * (departure < arrival)
    return first.astype(int), np.minimum(stop - first, steps).astype(int)


def connection(stays: pd.DataFrame, steps: int) -> tuple[Array, Array, Array]:
    """Return masks, steps x stays, of being connected, of the first step and of the last."""
    first, length = whole_steps(stays, steps)
    since_arrival = (np.arange(steps)[:, None] - first) % steps
    return since_arrival < length, since_arrival == 0, since_arrival == length - 1


def fleet_envelope(fleet: pd.DataFrame, steps: int = 24) -> pd.DataFrame:
    """Sum the limits of a fleet's connected vehicles at each step.

    This is the virtual battery of the paper, which `model="pooled"` uses.

    Args:
        fleet: A table of stays, as for `create_ev_aggregator`.
        steps: The number of steps in the horizon.

    Returns:
        One row for each step. `vehicles` is the number connected, and `min_p_mw`, `max_p_mw`,
        `min_e_mwh` and `max_e_mwh` are the sums of their limits. `arrival_e_mwh` is the energy that
        vehicles bring at the start of the step, and `departure_e_mwh` the energy that they take
        away at its end.
    """
    stays = as_stays(fleet)
    sums = envelope(stays, np.zeros(len(stays), int), (steps, 1))
    return pd.DataFrame({name: values[:, 0] for name, values in sums.items()}).rename_axis("step")


def envelope(stays: pd.DataFrame, owner: Array, shape: tuple[int, int]) -> dict[str, Array]:
    """Return the columns of `fleet_envelope`, each as steps x fleets."""
    stay, step, share = connected_steps(stays, shape[0])
    weights: dict[str, Any] = dict.fromkeys(["min_p_mw", "max_p_mw"], share)
    weights |= dict.fromkeys(["min_e_mwh", "max_e_mwh"], 1.0)
    weights["arrival_e_mwh"] = np.diff(stay, prepend=-1) != 0
    weights["departure_e_mwh"] = np.diff(stay, append=-1) != 0
    sums = {"vehicles": sum_by_fleet(step, owner[stay], np.ones(len(stay)), shape).astype(int)}
    for column, weight in weights.items():
        values = weight * stays[column].to_numpy(float)[stay]
        sums[column] = sum_by_fleet(step, owner[stay], values, shape)
    return sums
