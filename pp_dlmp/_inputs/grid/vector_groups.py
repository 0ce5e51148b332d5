"""A transformer's vector group: the letters of its windings, and its clock number."""

import numpy as np
import pandas as pd
from pandapower.topology import connected_components, create_nxgraph

from ..._refusals import THREE_PHASES, UNEARTHED, refusal_of
from ..._types import Array
from ..tables.cells import flags, numbers, texts
from ..tables.findings import listing
from ..tables.reader import Reader

_MODELLED = ("Dyn", "YNyn", "Yzn", "Dzn", "Yyn")
_WITH_ODD_CLOCK = ("dyn", "yzn")
_DEGREES_AN_HOUR = 30.0


def windings(trafos: pd.DataFrame) -> Array:
    """Return the letters in lower case, such as "dyn", or "" for none."""
    groups = [group.strip().lower() for group in texts(trafos, "vector_group")]
    return np.array(["" if g == "nan" else g.rstrip("0123456789 -") for g in groups], object)


def clock_degrees(trafos: pd.DataFrame) -> Array:
    """Return the phase shift that the clock number stands for, or NaN without one."""
    hours = texts(trafos, "vector_group").str.extract(r"(\d+)\s*$", expand=False)
    return _DEGREES_AN_HOUR * hours.to_numpy(float)


def shift_degrees(trafos: pd.DataFrame) -> Array:
    """Return shift_degree, or the clock number's shift where that is 0 or empty."""
    shift = np.nan_to_num(numbers(trafos, "shift_degree"))
    return np.where(shift == 0, np.nan_to_num(clock_degrees(trafos)), shift)


def _differ(degrees: Array, period: float = 360.0) -> Array:
    return np.abs((degrees + period / 2) % period - period / 2) > 1e-6


def check_vector_groups(reader: Reader) -> None:
    """Check the vector groups for a clearing in three phases."""
    trafos, findings = reader.net.trafo, reader.findings
    trafos = trafos[flags(trafos, "in_service", True)]
    index, groups = trafos.index, windings(trafos)
    clock, shift = clock_degrees(trafos), shift_degrees(trafos)
    is_other = ~np.isin(groups, ["", *map(str.lower, _MODELLED)]) | (clock >= 360)
    names = listing(texts(trafos, "vector_group")[is_other].unique())
    problem = f"is {names}, but three phases need one of {', '.join(_MODELLED)}"
    unearthed = refusal_of(UNEARTHED, THREE_PHASES)
    remedy = (
        "Give one of those, with a clock number up to 11 or none. "
        f"{unearthed.message(UNEARTHED, 'three phases')}"
    ).removesuffix(".")
    findings.flag("trafo", "vector_group", index, is_other, problem, remedy)
    problem = "contradicts the number in vector_group, and shift_degree counts"
    remedy = "Make it 30 times that number, or drop the number"
    findings.note("trafo", "shift_degree", index[_differ(shift - clock)], problem, remedy)
    is_impossible = _differ(clock - _DEGREES_AN_HOUR * np.isin(groups, _WITH_ODD_CLOCK), 60.0)
    problem = "has a clock number that such windings cannot have"
    remedy = "Give an odd one for Dyn and Yzn, and otherwise an even one"
    findings.note("trafo", "vector_group", index[is_impossible], problem, remedy)
    problem = "also turns a YNyn's zero sequence, which is right only for 0 and 180 degrees"
    is_turned = (groups == "ynyn") & _differ(shift, 180.0)
    findings.note("trafo", "shift_degree", index[is_turned], problem, "Check it and vector_group")


def note_idle_clock_numbers(reader: Reader) -> None:
    """Warn where a balanced clearing would change if the clock numbers counted.

    That is where their differences from shift_degree do not cancel round a loop, or on a path
    between two sources.
    """
    net = reader.net
    if "vector_group" not in net.trafo or len(net.trafo) < 2:
        return
    trafos = net.trafo[flags(net.trafo, "in_service", True)]
    opened = net.switch["element"][(net.switch["et"] == "t") & ~flags(net.switch, "closed", True)]
    trafos = trafos.drop(opened, errors="ignore")
    missed = np.nan_to_num(clock_degrees(trafos) - numbers(trafos, "shift_degree")) % 360
    if not _differ(missed).any():
        return
    graph = create_nxgraph(net, include_trafos=False)
    sources = net.ext_grid["bus"][flags(net.ext_grid, "in_service", True)]
    graph.add_edges_from((-1, bus) for bus in sources)
    zone = {
        bus: number for number, buses in enumerate(connected_components(graph)) for bus in buses
    }
    ends = np.array([trafos[f"{side}_bus"].map(zone) for side in ("hv", "lv")], float)
    is_live = ~np.isnan(ends).any(axis=0)
    hv, lv = ends[:, is_live, None] == np.unique(ends[:, is_live])
    incidence = hv.astype(float) - lv
    angles = np.linalg.lstsq(incidence, missed[is_live], rcond=None)[0]
    matters = _differ(incidence @ angles - missed[is_live]) & _differ(missed[is_live])
    problem = "differs from the number in vector_group, which a balanced clearing does not read"
    remedy = "Make it 30 times that number, since the transformer lies on a loop"
    reader.findings.note("trafo", "shift_degree", trafos.index[is_live][matters], problem, remedy)
