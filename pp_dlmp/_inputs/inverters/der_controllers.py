"""pandapower's DERController, translated into curves and profiles on a reader's own net."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
from pandapower.control.controller.DERController import DERBasics, QModels

from ..._types import Array, Net
from ..series.controllers import CONTROLLED_P, der_controllers, inherits
from ..series.merged_controllers import controlled_elements
from ..series.samples import pointers
from ..tables.cells import flags, working_copy
from ..tables.reader import Reader
from .capability import in_shares
from .curve_texts import BadCurve, checked_points
from .curves import OF_CONTROLLER, Curves, has_curves

_OTHERWISE = "Describe the inverter with set_inverter_curves, and set in_service=False"
_NO_LIMIT_MW = 9999.0
_FAR = 100.0  # times sn_mva, where a line through zero may end
Series = dict[int, Array]  # by sgen


def settings_of(net: Net) -> dict[str, Any]:
    """Return all that bears on what the controllers do, but for their profiles."""
    names = "element", "element_index", "sn_mva", "saturate_sn_mva", "q_prio", "q_model", "pqv_area"
    return {
        str(number): [_described(getattr(controller, name)) for name in names]
        for number, controller in der_controllers(net).items()
    }


def _described(item: Any) -> Any:
    if isinstance(item, DERBasics.BaseModel) or hasattr(item, "step"):
        return [
            type(item).__name__,
            {name: _described(attribute) for name, attribute in vars(item).items()},
        ]
    try:
        return np.array(item, float, ndmin=1)
    except (TypeError, ValueError):
        return item if isinstance(item, str) else type(item).__name__


def take_power_profiles(reader: Reader, run_control: bool) -> pd.Index:
    """Make the controllers' P the sgens' p_mw, if they run. Return the sgens that now have it."""
    power = reader.profiles.pop(("sgen", CONTROLLED_P), None)
    if power is None or not run_control:
        return pd.Index([])
    given = power.columns.intersection(list(reader.profiles.get(("sgen", "p_mw"), ())))
    problem, remedy = "its profile overrules that of its DERController", "Give only one of them"
    reader.findings.note("sgen", "p_mw", given, problem, remedy)
    taken = power.columns.difference(given)
    _set_profiles(reader, "p_mw", {sgen: power[sgen].to_numpy().clip(0) for sgen in taken})
    return taken


def _set_profiles(reader: Reader, column: str, series: Series) -> None:
    if series:
        known = reader.profiles.get(("sgen", column), pd.DataFrame())
        others = {sgen: values.to_numpy() for sgen, values in known.items()}
        reader.profiles["sgen", column] = pd.DataFrame(others | series)


def follow_der_controllers(reader: Reader, run_control: bool) -> None:
    profiled, findings = take_power_profiles(reader, run_control), reader.findings
    if not (controllers := der_controllers(reader.net) if run_control else {}):
        return
    for table, column, names in pointers(reader.net):
        if (table, column) == ("sgen", "p_mw") and len(both := profiled.intersection(names.index)):
            problem = "has samples, but its forecast is in a DERController"
            findings.add(table, column, both, problem, "Give the forecast by set_profile")
    sgens = _Sgens(reader)
    elements = controlled_elements(reader.net, pd.Series(controllers, dtype=object), findings)
    counts = Counter(sgen for controlled in elements.values() for sgen in controlled.tolist())
    for number, controller in controllers.items():
        try:
            _check(controller)
            for position, sgen in enumerate(elements[number].tolist()):
                if sgen not in reader.net.sgen.index:
                    raise BadCurve(f"controls the unknown sgen {sgen}", "Mend its element_index")
                if counts[sgen] > 1 or sgens.has_curves[sgen]:
                    problem = f"sgen {sgen} has curves or another DERController too"
                    raise BadCurve(problem, "Keep one of them")
                sgens.follow(controller, position, sgen)
        except BadCurve as fault:
            findings.add("controller", "", [number], *fault.args)
    reader.net = working_copy(reader.net)
    reader.net.sgen[OF_CONTROLLER] = pd.Series(sgens.curves, dtype=object)
    _set_profiles(reader, "p_mw", sgens.p_mw)
    _set_profiles(reader, "q_mvar", sgens.q_mvar)


def _check(controller: Any) -> None:
    if isinstance(controller.q_model, str):
        problem = f"saving the net kept only the name of its q_model, {controller.q_model}"
        raise BadCurve(problem, "Set its q_model again, or save the net with to_pickle")
    for is_there, what in (
        (controller.element != "sgen", f"a DERController of net.{controller.element}"),
        (controller.pqv_area is not None, f"its pqv_area {type(controller.pqv_area).__name__}"),
        (controller.q_profile is not None, "its q_profile"),
    ):
        if is_there:
            raise BadCurve(f"the market cannot follow {what}", _OTHERWISE)


class _Sgens:
    """Gathers what the controllers make of each sgen: curves with a rating, or else profiles."""

    def __init__(self, reader: Reader) -> None:
        rows = reader.net.sgen
        self.curves: dict[int, tuple[Curves, float]] = {}
        self.p_mw: Series = {}
        self.q_mvar: Series = {}
        self.has_curves = pd.Series(has_curves(rows), rows.index)
        self._index, self._is_fixed = rows.index, ~flags(rows, "controllable", False)
        columns = "p_mw", "q_mvar", "max_p_mw", "scaling"
        self._cells = [reader.peek("sgen", column, rows.index) for column in columns]

    def follow(self, controller: Any, position: int, sgen: int) -> None:
        place = self._index.get_loc(sgen)
        p_mw, q_mvar, max_p_mw, scaling = (cells[:, place] for cells in self._cells)
        is_fixed, model = self._is_fixed[place], controller.q_model
        scaling = np.nan_to_num(scaling, nan=1.0) if is_fixed else np.ones(1)
        # The controller keeps the rating that the row had when it was made.
        sn_mva = float(controller.sn_mva.get(controller.element_index[position], np.nan))
        limit = _value_at(controller.saturate_sn_mva, position) / (sn_mva or np.nan)
        if not sn_mva > 0:
            raise BadCurve(f"has no sn_mva for sgen {sgen}", "Give it one, and create it again")
        if (model is None and np.isnan(limit)) or not scaling.any():
            return
        if np.ptp(scaling) > 0 or (model is None and np.ptp(q_mvar) > 0):
            problem = f"the market cannot follow it while sgen {sgen} varies its scaling or q_mvar"
            raise BadCurve(problem, _OTHERWISE)
        kind, points = _curve_of(model or QModels.QModelConstQ(q_mvar[0] / sn_mva), position)
        p = np.nan_to_num(p_mw if is_fixed else np.where(max_p_mw < _NO_LIMIT_MW, max_p_mw, 0))
        p = p.clip(0) / sn_mva
        if np.isnan(limit):  # so the rating must be one that never binds, and few rows differ in it
            every_p = np.linspace(0, max(p.max(), 1), 101)
            needed = np.hypot(every_p, _q_at(kind, points, every_p)).max()
            limit = np.ceil(needed * 10.1) / 10
        elif _q_at(kind, points, np.zeros(1))[0] > limit:
            raise BadCurve("its q_model asks for more than saturate_sn_mva", "Raise that")
        elif is_fixed and controller.q_prio and kind != "volt_var" and len(points) > 1:
            # pandapower keeps the Q of the P that was available, which is no curve of the real P.
            q = np.asarray(model.step(p_pu=p.copy())).clip(-limit, limit)
            if (np.hypot(p, q) > limit).any():
                self.p_mw[sgen] = np.minimum(p, np.sqrt(limit**2 - q**2)) * sn_mva
                self.q_mvar[sgen] = q * sn_mva
                return
        scales = {"volt_var": (limit, 1), "power_factor": (1, limit), "watt_var": (1, 1)}
        shape: dict[str, Any] = {kind: in_shares(points * scales[kind], limit)}
        binds = not np.isnan(_value_at(controller.saturate_sn_mva, position))
        curves = Curves(**shape, has_p_priority=binds and not controller.q_prio)
        self.curves[sgen] = curves, float(limit * sn_mva * scaling[0])


def _value_at(values: Any, position: int) -> float:
    """Pick one element's from a setting that is one number, or one for each element."""
    values = np.array(values, float, ndmin=1)
    return float(values[position if len(values) > 1 else 0])


def _q_at(kind: str, points: Array, p: Array) -> Array:
    """Return a bound on |Q| at each P."""
    if kind == "volt_var":
        return np.full(len(p), np.abs(points[:, 1]).max())
    if kind == "power_factor":
        return p * np.tan(np.arccos(np.abs(points[:, 1]).min()))
    return np.abs(np.interp(p, *points.T))


def _curve_of(model: Any, position: int) -> tuple[str, Array]:
    """Return the field of `Curves` that a model stands for, with its points in shares of sn_mva."""

    def is_a(base: type, item: Any = model) -> bool:
        return inherits(item, base, "step")

    if is_a(QModels.QModelConstQ):
        return "watt_var", np.array([[0, _value_at(model.q_pu, position)]])
    if is_a(QModels.QModelCosphiSn):
        return "watt_var", np.array([[0, model.step()]], float)
    if is_a(QModels.QModelCosphiP) or is_a(QModels.QModelCosphiPQ):
        return "watt_var", np.array([[0, 0], [_FAR, model.step(p_pu=np.array([_FAR]))[0]]])
    if is_a(QModels.QModelQVCurve) and is_a(DERBasics.QVCurve, curve := model.qv_curve):
        kind, axes = "volt_var", (curve.vm_points_pu, curve.q_points_pu)
    elif is_a(QModels.QModelCosphiPCurve) and is_a(
        DERBasics.CosphiPCurve, curve := model.cosphi_p_curve
    ):
        kind, axes = "power_factor", (curve.p_points_pu, curve.cosphi_points)
    else:
        raise BadCurve(f"the market cannot follow its q_model {type(model).__name__}", _OTHERWISE)
    try:
        return kind, np.array(checked_points(kind, list(dict.fromkeys(zip(*axes, strict=False)))))
    except BadCurve as fault:
        raise BadCurve(f"in its {type(curve).__name__}: {fault.args[0]}", fault.args[1]) from None
