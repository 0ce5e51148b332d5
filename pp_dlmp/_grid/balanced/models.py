"""pandapower's electrical model of a grid at each setting of its taps, shunts and the like."""

from dataclasses import fields
from typing import Any

import numpy as np

from ..._inputs.net.findings import input_error
from ..._inputs.net.profiles import Profiles, whole_columns, write_step
from ..._types import Array, Net
from ..calling import changes_admittances, quietly
from ..internals import Admittances, Topology, read_admittances, read_topology, update_transformers
from ..tree import Tree, span
from .runpp import PowerFlow

_MOST_KEPT = 100  # settings
_REMEDY = "Correct the net so that pandapower's runpp runs on it"


class Models:
    """pandapower is asked once for each distinct setting. `made` keeps the answers."""

    def __init__(self, net: Net, made: dict[Any, Any]) -> None:
        self._flow, self._made = PowerFlow(net), made
        self._built: set[Any] | None = None  # what but the transformers the last model had

    @property
    def layout(self) -> tuple[Topology, Tree]:
        return self._made["layout"]

    def by_step(self, profiles: Profiles, steps: int) -> tuple[Admittances, Array]:
        """Return the admittances, and a number for each step's setting."""
        varying = {key: series for key, series in profiles.items() if changes_admittances(*key)}
        settings = np.nan_to_num(np.hstack([np.zeros((steps, 1)), *varying.values()]))
        _, firsts, setting_of_step = np.unique(settings, True, True, axis=0)
        columns = whole_columns(self._flow.net, varying)
        models = [self._model(columns, step) for step in firsts]

        def stacked(name: str) -> Array:
            values = np.array([getattr(model, name) for model in models])
            if not np.isfinite(values).all():
                problem = "pandapower finds a branch or shunt value that is not a number"
                raise input_error("net", "", [], problem, _REMEDY)
            if len(models) == 1:
                return np.broadcast_to(values, (steps, values.shape[1]))
            return values[setting_of_step.ravel()]

        return Admittances(
            *(stacked(own.name) for own in fields(Admittances))
        ), setting_of_step.ravel()

    def _model(self, columns: dict[tuple[str, str], Array], step: int) -> Admittances:
        net, made = self._flow.net, self._made
        key = tuple((name, values[step].tobytes()) for name, values in columns.items())
        if key in made:
            return made[key]
        write_step(net, columns, step)
        others = {item for item in key if item[0][1] != "tap_pos"}
        try:
            if others == self._built:
                with quietly():
                    update_transformers(net)
            else:
                self._flow.run_unloaded()
            model, self._built = read_admittances(net), others
        except Exception as error:  # pandapower refuses a net with all sorts of errors
            problem = f"pandapower cannot build its power flow ({type(error).__name__}: {error})"
            raise input_error("net", "", [], problem, _REMEDY) from error
        if "layout" not in made:
            made["layout"] = (topology := read_topology(net)), span(topology)
        if len(made) < _MOST_KEPT:
            made[key] = model
        return model
