"""pandapower's electrical model of a grid at each setting of its taps, shunts and the like."""

from dataclasses import fields
from typing import Any, Protocol

import numpy as np

from .._inputs.series.profiles import Profiles, whole_columns, write_step
from .._inputs.tables.findings import input_error
from .._types import Array, Net
from .calling import changes_admittances, quietly
from .internals import Admittances, Topology, read_admittances, read_topology, update_transformers
from .tree import Tree, span

_MOST_KEPT = 100  # settings
_REMEDY = "Correct the net so that pandapower's {} runs on it"


class Builder(Protocol):
    """One of pandapower's power flows, on a copy of the net."""

    net: Net

    def run_unloaded(self) -> None: ...


class Models:
    """pandapower is asked once for each distinct setting. `cache` keeps the answers."""

    def __init__(self, flow: Builder, phases: int, cache: dict[Any, Any]) -> None:
        self._flow, self._cache = flow, cache
        self._sequences: list[int | None] = [None] if phases == 1 else [0, 1, 2]
        self._remedy = _REMEDY.format("runpp" if phases == 1 else "runpp_3ph")
        self._built: set[Any] | None = None  # what but the transformers the last model had

    @property
    def layout(self) -> tuple[Topology, Tree]:
        return self._cache["layout"]

    def by_step(self, profiles: Profiles, steps: int) -> tuple[list[Admittances], Array]:
        """Return each sequence's admittances, and a number for each step's setting."""
        varying = {key: series for key, series in profiles.items() if changes_admittances(*key)}
        settings = np.nan_to_num(np.hstack([np.zeros((steps, 1)), *varying.values()]))
        _, firsts, setting_of_step = np.unique(settings, True, True, axis=0)
        columns = whole_columns(self._flow.net, varying)
        models = [self._model(columns, step) for step in firsts]

        def stacked(sequence: int, name: str) -> Array:
            values = np.array([getattr(model[sequence], name) for model in models])
            if not np.isfinite(values).all():
                problem = "pandapower finds a branch or shunt value that is not a number"
                raise input_error("net", "", [], problem, self._remedy)
            if len(models) == 1:
                return np.broadcast_to(values, (steps, values.shape[1]))
            return values[setting_of_step.ravel()]

        sequences = [
            Admittances(*(stacked(sequence, field.name) for field in fields(Admittances)))
            for sequence in range(len(self._sequences))
        ]
        return sequences, setting_of_step.ravel()

    def _model(self, columns: dict[tuple[str, str], Array], step: int) -> list[Admittances]:
        net, cache = self._flow.net, self._cache
        key = tuple((name, values[step].tobytes()) for name, values in columns.items())
        if key in cache:
            return cache[key]
        write_step(net, columns, step)
        others = {item for item in key if item[0][1] != "tap_pos"}
        try:
            if others == self._built and len(self._sequences) == 1:
                with quietly():
                    update_transformers(net)
            else:
                self._flow.run_unloaded()
            model = [read_admittances(net, sequence) for sequence in self._sequences]
            self._built = others
        except Exception as error:  # pandapower refuses a net with all sorts of errors
            problem = f"pandapower cannot build its power flow ({type(error).__name__}: {error})"
            raise input_error("net", "", [], problem, self._remedy) from error
        if "layout" not in cache:
            cache["layout"] = (
                (topology := read_topology(net, self._sequences[len(model) // 2])),
                span(topology),
            )
        if len(cache) < _MOST_KEPT:
            cache[key] = model
        return model
