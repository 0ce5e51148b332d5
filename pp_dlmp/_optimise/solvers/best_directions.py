"""When a store had best charge and when discharge at given prices, by dynamic programming."""

from typing import NamedTuple

import numpy as np

from ..._types import Array

_MOST_LEVELS, _LEAST_LEVELS, _WORK = 161, 33, 600_000  # the last counts levels, steps and stores
_SHARES = np.linspace(0, 1, 5)[1:]  # of the way to the furthest level within reach


class Course(NamedTuple):
    """Some stores over the horizon. Each array's last two axes are steps x stores.

    The level after a step is `kept` x the level before + `inflow` + `effect` x flow, for one of two
    flows. A flow costs `price` x flow + `curvature` x flow^2 / 2. The first step starts from zero.
    """

    kept: Array
    inflow: Array
    level: Array  # its least and its most
    effect: Array  # of the two flows; the second is negative
    flow: Array  # the least and the most of each
    price: Array
    curvature: Array

    def cost(self, flows: Array) -> Array:
        return (self.price * flows + self.curvature * flows**2 / 2).sum(axis=(0, 1))


def best_flows(course: Course) -> Array:
    """Return the two flows, of which at most one is positive at a time."""
    steps, stores = course.kept.shape
    count = int(np.clip(_WORK // (steps * stores), _LEAST_LEVELS, _MOST_LEVELS))
    low, high = _feasible_levels(course)
    grid = low[..., None] + (high - low)[..., None] * np.linspace(0, 1, count)
    to_go = np.zeros((steps, stores, count))
    for step in range(steps - 1, 0, -1):
        to_go[step - 1] = _choices(course, step, grid[step - 1], grid[step], to_go[step])[1].min(0)
    flows, level = np.zeros((2, steps, stores)), np.zeros((stores, 1))
    for step in range(steps):
        levels, costs, own = _choices(course, step, level, grid[step], to_go[step])
        best = costs.argmin(axis=0)[None]
        level = np.take_along_axis(levels, best, 0)[0]
        flows[:, step] = np.take_along_axis(own, best[None], 1)[:, 0, :, 0]
    return flows


def _changes(course: Course) -> Array:
    """Return the least and the most that the flows can add to the level in each step."""
    (least_in, most_in), (least_out, most_out) = course.effect[:, None] * course.flow
    return np.array(
        [np.where(least_in > 0, least_in, most_out), np.where(least_out < 0, least_out, most_in)]
    )


def _feasible_levels(course: Course) -> Array:
    """Narrow the limits to the levels that can be reached, and from which the rest can be done."""
    (low, high), added = course.level.copy(), _changes(course) + course.inflow
    for step in range(len(low)):
        before = np.array([low[step - 1], high[step - 1]]) if step else np.zeros((2, 1))
        reached = np.nan_to_num(course.kept[step] * before, nan=0.0) + added[:, step]
        low[step], high[step] = np.clip(reached, low[step], high[step])
    for step in range(len(low) - 1, 0, -1):
        carries, kept = course.kept[step] > 0, np.maximum(course.kept[step], 1e-12)
        needed = (np.array([low[step], high[step]]) - added[::-1, step]) / kept
        needed = np.where(carries, needed, [[-np.inf], [np.inf]])
        low[step - 1], high[step - 1] = np.clip(needed, low[step - 1], high[step - 1])
    return np.array([low, high])


def _choices(
    course: Course, step: int, before: Array, grid: Array, to_go: Array
) -> tuple[Array, Array, Array]:
    """Return some levels to go to from each level `before`, all that they cost, and their flows."""
    now = Course(*(part[..., step : step + 1, :] for part in course))
    low, high = grid[:, :1], grid[:, -1:]
    idle = now.kept.T * before + now.inflow.T
    least, most = (np.clip(idle + change.T, low, high) for change in _changes(now))
    rest = np.clip(idle, least, most)
    shares = _SHARES[:, None, None]
    levels = np.concatenate([rest[None], *(rest + shares * (end - rest) for end in (least, most))])

    effect, price, curvature = (
        own[:, None, 0, :, None] for own in (now.effect, now.price, now.curvature)
    )
    flows = np.maximum((levels - idle) / effect, 0)
    place = (levels - low) / np.maximum(high - low, 1e-300) * (grid.shape[1] - 1)
    below = place.astype(int).clip(0, grid.shape[1] - 2)
    rows = np.arange(len(grid))[:, None]
    later = to_go[rows, below] + (place - below) * (to_go[rows, below + 1] - to_go[rows, below])
    return levels, (flows * (price + curvature * flows / 2)).sum(axis=0) + later, flows
