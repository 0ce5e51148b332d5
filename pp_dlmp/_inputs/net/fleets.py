"""EV fleets, a row for each stay at a charger. A storage row points to its fleet by name."""

from typing import Any

import numpy as np
import pandas as pd

from ..._errors import warn
from ..._types import Array, Net
from .findings import Findings, input_error
from .spelling import did_you_mean, is_label, likely_names
from .tables import (
    FLEET_TABLE,
    content_name,
    flags,
    need_format,
    read_table,
    set_cells,
    texts,
    write_table,
)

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
SESSION_ENERGY, IS_SESSION = "energy_mwh", "is_session"
# The parts of a step that a session has before its first whole step, and after its last
SHARES = ("early_share", "late_share")
_OF_THE_WHOLE_FLEET = (
    "charge_efficiency",
    "discharge_efficiency",
    "self_discharge_per_h",
    "degradation_per_mw2h",
    "unmet_cost_per_mwh",
    "at_least_departure",
)


def as_stays(fleet: Any) -> pd.DataFrame:
    """Return a user's fleet as numbers, with each row's `stay` number and `name`.

    A session becomes a stay that fills an empty, lossless store, between fractional steps.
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
    is_numbered = fleet.index.dtype.kind in "iu" and fleet.index.is_unique
    stays["stay"] = fleet.index if is_numbered else np.arange(len(fleet))
    stays["name"] = [str(name) for name in fleet.get("name", fleet.index)]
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


def write_fleet(net: Net, storage: int, stays: pd.DataFrame) -> None:
    name = content_name("fleet", stays.to_csv(index=False).encode())
    stored = read_table(net, TABLE)
    if stored is None or name not in stored["fleet"].to_numpy():
        rows = stays.assign(fleet=name, row=np.arange(len(stays)))
        write_table(net, TABLE, rows if stored is None else pd.concat([stored, rows]))
    set_cells(net.storage, storage, POINTER, name, object)
    if flags(stays, IS_SESSION, False).any():
        need_format(net, 2)


def read_fleets(net: Net, index: pd.Index) -> list[pd.DataFrame | None]:
    """Return each storage row's stays, or None where they are lost."""
    stored = read_table(net, TABLE)
    if stored is None:
        return [None] * len(index)
    unique = stored.drop_duplicates(["fleet", "row"])  # merged nets may each bring the same fleet
    fleets = dict(list(unique.drop(columns=["fleet", "row"]).groupby(unique["fleet"])))
    return [fleets.get(name) for name in texts(net.storage, POINTER).loc[index]]


def plugged_share(stays: pd.DataFrame, steps: int) -> Array:
    """Return, steps x stays, the share of each step for which the vehicle is plugged in."""
    arrival, departure = stays[["arrival_step", "departure_step"]].to_numpy(float).T
    leaves, starts = arrival + duration(arrival, departure, steps), np.arange(2 * steps)[:, None]
    share = (np.minimum(leaves, starts + 1) - np.maximum(arrival, starts)).clip(0)
    return share[:steps] + share[steps:]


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


def duration(arrival: Array, departure: Array, steps: int) -> Array:
    return np.where(departure < arrival, departure + steps, departure) - arrival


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
    return envelope(as_stays(fleet), steps)


def envelope(stays: pd.DataFrame, steps: int) -> pd.DataFrame:
    connected, first, last = connection(stays, steps)
    masks = dict.fromkeys(["min_p_mw", "max_p_mw"], plugged_share(stays, steps))
    masks |= dict.fromkeys(["min_e_mwh", "max_e_mwh"], connected)
    masks |= {"arrival_e_mwh": first, "departure_e_mwh": last}
    sums = {column: mask @ stays[column].to_numpy(float) for column, mask in masks.items()}
    return pd.DataFrame({"vehicles": connected.sum(axis=1)} | sums).rename_axis("step")
