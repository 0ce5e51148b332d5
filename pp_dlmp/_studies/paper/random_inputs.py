"""Seeded draws of the paper's random inputs. The distributions' parameters are our own."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._errors import InputError
from ..._types import Array

_SHARES = {"commuting": 0.4, "daytime": 0.2, "night_shift": 0.2, "random": 0.2}
# Mean and standard deviation of the hour of arrival, and of the hours stayed.
_HABITS = {
    "commuting": (18.5, 1.2, 13.0, 1.2),
    "daytime": (8.5, 0.8, 9.0, 0.8),
    "night_shift": (21.5, 0.8, 9.0, 0.8),
}
_MIN_SHARE, _ARRIVAL_SHARES, _DEPARTURE_SHARE = 0.2, (0.25, 0.55), 0.9
_CHARGING_MARGIN = 0.85  # so that the target stays within reach after losses


def random_fleet(
    vehicles: int = 60,
    steps: int = 24,
    step_hours: float = 1.0,
    *,
    seed: int | None = 0,
    shares: Mapping[str, float] | None = None,
    capacity_mwh: float = 0.06,
    charger_mw: float = 0.007,
) -> pd.DataFrame:
    """Draw a random EV fleet for `create_ev_aggregator`.

    Each vehicle has one stay a day. It arrives 25% to 55% full, and leaves 90% full or as full as
    charging at 85% of full power allows. It never falls below 20%, and may feed back.

    The hour of arrival and the hours stayed are normal: 18.5 and 13 for "commuting" with a standard
    deviation of 1.2, and 8.5 and 9 for "daytime" and 21.5 and 9 for "night_shift" with one of 0.8.
    For "random" they are uniform, from 0 to 24 and from 3 to 10.

    Args:
        vehicles: The number of vehicles.
        steps: The number of steps, from midnight. They must make whole days.
        step_hours: The length of a step in hours.
        seed: The random seed, or None for a new draw each time.
        shares: The weights of the patterns "commuting", "daytime", "night_shift" and "random". By
            default 40% of the vehicles commute, and 20% follow each other pattern.
        capacity_mwh: The battery capacity of each vehicle in MWh.
        charger_mw: The power of each charger in MW.

    Returns:
        One row for each stay, with the columns that `create_ev_aggregator` reads and the `pattern`.
    """
    weights = pd.Series(_SHARES if shares is None else shares, dtype=float)
    if not set(weights.index) <= set(_SHARES) or weights.sum() <= 0 or (weights < 0).any():
        raise InputError(f"shares must give weights of 0 or more to some of {', '.join(_SHARES)}.")
    days = round(steps * step_hours / 24)
    if days < 1 or abs(steps * step_hours - 24 * days) > 1 or vehicles < 1:
        raise InputError(
            "A random fleet needs at least one vehicle, and steps x step_hours must make whole "
            "days."
        )
    generator = np.random.default_rng(seed)
    counts = np.diff((weights.cumsum() / weights.sum() * vehicles).round(), prepend=0).astype(int)
    pattern = np.tile(np.repeat(weights.index, counts), days)

    hour, stay = generator.uniform(0, 24, len(pattern)), generator.uniform(3, 10, len(pattern))
    for name, (mean_hour, hour_sd, mean_stay, stay_sd) in _HABITS.items():
        follows = pattern == name
        hour[follows] = generator.normal(mean_hour, hour_sd, follows.sum())
        stay[follows] = generator.normal(mean_stay, stay_sd, follows.sum())
    hour += 24 * np.repeat(np.arange(days), vehicles)
    arrival = (hour / step_hours).round().astype(int) % steps
    length = np.clip((stay / step_hours).round().astype(int), 1, max(steps - 1, 1))
    brought = capacity_mwh * generator.uniform(*_ARRIVAL_SHARES, len(pattern))
    reachable = brought + _CHARGING_MARGIN * charger_mw * length * step_hours
    return pd.DataFrame(
        {
            "name": [f"{name} {number % vehicles}" for number, name in enumerate(pattern)],
            "pattern": pattern,
            "arrival_step": arrival,
            "departure_step": (arrival + length - 1) % steps + 1,
            "arrival_e_mwh": brought,
            "departure_e_mwh": np.minimum(_DEPARTURE_SHARE * capacity_mwh, reachable),
            "min_e_mwh": _MIN_SHARE * capacity_mwh,
            "max_e_mwh": capacity_mwh,
            "max_p_mw": charger_mw,
        }
    )


def random_wind(
    steps: int = 24,
    *,
    seed: int | None = 0,
    shape: float = 2.0,
    scale_m_per_s: ArrayLike = 8.0,
    cut_in_m_per_s: float = 3.0,
    rated_m_per_s: float = 12.0,
    cut_out_m_per_s: float = 25.0,
    draws: int = 1,
) -> Array:
    """Draw random wind power from Weibull-distributed wind speeds.

    The power curve is linear from the cut-in speed to the rated speed.

    Args:
        steps: The number of steps.
        seed: The random seed, or None for a new draw each time.
        shape: The shape parameter of the Weibull distribution.
        scale_m_per_s: Its scale parameter in m/s, as a number or one value per step.
        cut_in_m_per_s: The wind speed in m/s at which the turbine starts.
        rated_m_per_s: The wind speed in m/s at which it reaches its rating.
        cut_out_m_per_s: The wind speed in m/s above which it stops.
        draws: The number of draws to average. One is a scenario, and the mean of many a forecast.

    Returns:
        The power at each step, as a share of the rating.
    """
    scale = np.atleast_1d(scale_m_per_s)
    if scale.shape[-1] not in (1, steps):
        raise InputError(
            f"scale_m_per_s has {scale.size} values for {steps} steps. Give one a step."
        )
    speed = np.random.default_rng(seed).weibull(shape, _size(draws, steps)) * scale
    curve = [cut_in_m_per_s, rated_m_per_s, cut_out_m_per_s], [0.0, 1.0, 1.0]
    return np.interp(speed, *curve, left=0.0, right=0.0).mean(axis=0)


def random_pv(
    steps: int = 24,
    step_hours: float = 1.0,
    *,
    seed: int | None = 0,
    alpha: float = 8.0,
    beta: float = 2.0,
    sunrise_h: float = 6.0,
    sunset_h: float = 19.0,
    draws: int = 1,
) -> Array:
    """Draw random PV power, as a clear-sky arc times a Beta-distributed share.

    Args:
        steps: The number of steps, from midnight.
        step_hours: The length of a step in hours.
        seed: The random seed, or None for a new draw each time.
        alpha: The first shape parameter of the Beta distribution.
        beta: Its second shape parameter.
        sunrise_h: The hour of the day at which the sun rises.
        sunset_h: The hour of the day at which it sets.
        draws: The number of draws to average. One is a scenario, and the mean of many a forecast.

    Returns:
        The power at each step, as a share of the rating.
    """
    hour = (np.arange(steps) + 0.5) * step_hours % 24
    daylight = (hour - sunrise_h) / (sunset_h - sunrise_h)
    clear_sky = np.where((daylight > 0) & (daylight < 1), np.sin(np.pi * daylight), 0.0)
    shares = np.random.default_rng(seed).beta(alpha, beta, _size(draws, steps))
    return clear_sky * shares.mean(axis=0)


def _size(draws: int, steps: int) -> tuple[int, int]:
    if draws < 1:
        raise InputError(f"draws is {draws}. Give 1 or more.")
    return draws, steps
