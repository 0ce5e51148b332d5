"""Outages and switching plans: profiles on `in_service` and `closed`."""

import numpy as np
import pandas as pd

from ..._types import Array, Net
from ..market.investments import without_unbuilt
from ..tables.cells import flags, working_copy
from ..tables.reader import Column, Reader
from .horizon import Horizon
from .profiles import Profiles

# These come and go without changing pandapower's model of the grid.
_INJECTIONS = ("load", "sgen", "storage", "motor", "asymmetric_load", "asymmetric_sgen")


def take_plans(reader: Reader) -> None:
    """Move the plans out of the profiles, and show each element that has one as being there."""
    reader.profiles = without_unbuilt(reader.net, reader.profiles)
    keys = [
        (table, column)
        for table, column in reader.profiles
        if column == ("closed" if table == "switch" else "in_service")
        and f"res_{table}" in reader.net
    ]
    if keys:
        reader.net = working_copy(reader.net)
    for table, column in keys:
        rows, index = reader.net[table], reader.profiles[table, column].columns
        rows[column] = flags(rows, column, True) | rows.index.isin(index)
        values = reader.series(table, Column(column), index)
        unclear = ~np.isin(values, (0, 1)) & ~np.isnan(values)
        problem, remedy = (
            "is neither True nor False",
            "Give 1 or 0; the state holds for a whole step",
        )
        reader.findings.flag(table, column, index, unclear, problem, remedy)
        reader.plans[table, column] = pd.DataFrame(values != 0, columns=index)
        del reader.profiles[table, column]


def planned_in_service(reader: Reader, table: str, index: pd.Index) -> Array:
    """Return, steps x elements, where a plan of their own leaves these in service."""
    if (plan := reader.plans.get((table, "in_service"))) is None:
        return np.ones((reader.horizon.steps, len(index)), bool)
    return plan.reindex(columns=index, fill_value=True).to_numpy(bool)


def grid_plans(reader: Reader) -> Profiles:
    return {key: plan for key, plan in reader.plans.items() if key[0] not in _INJECTIONS}


def switching_states(
    reader: Reader, plans: Profiles | None = None, start: int = 0
) -> list["StateReader"]:
    """Return a reader for each state that the plans put the grid in, or none without a plan.

    Other `plans` than the reader's may be given, for the steps from `start` on.
    """
    if not (plans := plans or grid_plans(reader)):
        return []
    _, firsts, state_of_step = np.unique(np.hstack(list(plans.values())), True, True, axis=0)
    states = []
    for state, first in enumerate(firsts):
        net = working_copy(reader.net)
        for (table, column), plan in plans.items():
            net[table].loc[plan.columns, column] = plan.iloc[first].to_numpy()
        steps = start + np.flatnonzero(state_of_step.ravel() == state)
        states.append(StateReader(reader, net, steps))
    return states


class StateReader(Reader):
    """It shows the net in one switching state, and only the steps that are in that state."""

    def __init__(self, whole: Reader, net: Net, steps: Array) -> None:
        vars(self).update(vars(whole))
        self._whole = whole
        self.net, self.steps = net, steps
        self.horizon = Horizon(len(steps), whole.horizon.step_hours)
        self.profiles = {key: series.iloc[steps] for key, series in whole.profiles.items()}

    def series(self, table: str, column: Column, index: pd.Index) -> Array:
        return self._whole.series(table, column, index)[self.steps]
