"""merge_nets renumbers the second net's elements, but not the controllers that point to them."""

from typing import Any

import numpy as np
import pandas as pd

from ..._types import Array, Net
from ..tables.cells import BUS_COLUMNS, element_tables
from ..tables.findings import Findings
from .horizon import TABLE as HORIZON_TABLE


def controlled_elements(net: Net, controllers: pd.Series, findings: Findings) -> dict[int, Array]:
    """Return the elements that each controller was made for."""
    elements = {
        index: np.atleast_1d(controller.element_index) for index, controller in controllers.items()
    }
    renumbered = _renumbered(net.controller["object"])
    if len(net.get(HORIZON_TABLE, ())) > 1 and not len(renumbered):
        problem = "if it came with the second net of merge_nets, it now drives the first net's rows"
        remedy = "Check its element_index, and call set_horizon on the merged net to confirm"
        findings.note("controller", "", controllers.index, problem, remedy)
    suspects = [
        i for i in renumbered.intersection(controllers.index) if _is_as_made(controllers[i])
    ]
    second_buses = _second_nets_buses(net) if suspects else None
    followed, doubtful = [], []
    for index in suspects:
        now = _follow(net, controllers[index].element, elements[index], second_buses)
        if now is None:
            doubtful.append(index)
        elif (now != elements[index]).any():
            followed.append(index)
            elements[index] = now
    remedy = "Create the controller again on this net, with the element_index that you mean"
    problem = (
        "came with the second net of merge_nets, which left its element_index as it was. The "
        "market follows its elements, assuming that each net was numbered from 0 without gaps"
    )
    findings.note("controller", "", followed, problem, remedy)
    problem = "was renumbered by the toolbox, which leaves element_index pointing to the old rows"
    findings.note("controller", "", doubtful, problem, remedy)
    return elements


def _renumbered(controllers: pd.Series) -> pd.Index:
    """A controller remembers its first index. Those that did not clash lie between the others."""
    moved = np.array(
        [getattr(controller, "index", i) != i for i, controller in controllers.items()], bool
    )
    if not moved.any():
        return controllers.index[moved]
    follows = np.cumsum(moved) > 0
    return controllers.index[follows & (controllers.index <= controllers.index[moved].max())]


def _is_as_made(controller: Any) -> bool:
    made = (getattr(controller, "matching_params", None) or {}).get("element_index")
    return made is None or np.array_equal(made, controller.element_index)


def _second_nets_buses(net: Net) -> pd.Index | None:
    """Find the one place where the bus table falls into two parts that nothing joins."""
    links = [rows[rows.columns.intersection(BUS_COLUMNS)] for _, rows in element_tables(net)]
    links.append(net.switch.loc[net.switch["et"] == "b", ["bus", "element"]])
    crossing = np.zeros(len(net.bus) + 1)
    for ends in (ends for ends in links if ends.shape[1] > 1 and net.bus.index.is_unique):
        places = net.bus.index.get_indexer(ends.to_numpy().ravel()).reshape(ends.shape)
        np.add.at(crossing, places.min(axis=1) + 1, 1)
        np.add.at(crossing, places.max(axis=1) + 1, -1)
    cuts = np.flatnonzero(crossing.cumsum()[1:-1] == 0) + 1
    return net.bus.index[cuts[0] :] if len(cuts) == 1 else None


def _follow(net: Net, table: str, elements: Array, second_buses: pd.Index | None) -> Array | None:
    """Repeat merge_nets' renumbering, or return None where the tables do not show it."""
    rows = net.get(table, pd.DataFrame())
    ends = rows.columns.intersection(BUS_COLUMNS)
    if second_buses is None or not len(ends):
        return None
    is_first = ~rows[ends[0]].isin(second_buses)
    first, second = int(is_first.sum()), int((~is_first).sum())
    is_plain = set(rows.index[is_first]) == set(range(first)) and rows.index.max() == len(rows) - 1
    if not is_plain or not np.isin(elements, range(second)).all():
        return None
    return np.where(elements < first, elements + max(first, second), elements)
