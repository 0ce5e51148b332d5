"""What the inverters that are on the slope of a curve do when the voltage moves."""

import numpy as np

from .._inputs.tables.findings import listing
from .._participants import inverters
from .._participants.dispatch import Dispatch
from .._types import Array

_CORNER_PU = 1e-3  # the solver rounds a corner, so its slope begins a little early
_MOST_ROWS = 6


def inverter_effects(dispatch: Dispatch, vm_pu: Array, step: int, is_balanced: bool) -> str:
    """Return what more load does through the curves, or nothing if all of them are flat here.

    `vm_pu` is steps x nodes. Load on one phase can raise the voltage of another.
    """
    rows: dict[str, dict[str, list[int]]] = {"volt_watt": {}, "rating": {}, "volt_var": {}}
    for schedule in dispatch.schedules:
        group = schedule.participants
        for curves, places in inverters.by_curves(group.data):
            vm = vm_pu[step, group.node[places]]
            around = vm + np.array([[-_CORNER_PU], [_CORNER_PU]])
            p = -group.sign * schedule.p_mw[step, places] / group["sn_mva"][0, places]
            most = inverters.most_p(curves, vm, 1)
            is_held = np.not_equal(*inverters.most_p(curves, around, 1))
            is_held &= p > most - inverters.CURVE_TOLERANCE
            by_volt_watt = inverters.along(curves.volt_watt, vm, np.inf) <= most
            sloped = {
                "volt_watt": is_held & by_volt_watt,
                "rating": is_held & ~by_volt_watt,
                "volt_var": np.not_equal(*inverters.along(curves.volt_var, around, 0.0)),
            }
            for name, where in sloped.items():
                if len(found := group.index[places[where & group.is_live[step, places]]]):
                    rows[name].setdefault(group.table, []).extend(found)
    verb = "releases" if is_balanced else "changes the"
    does = {
        "volt_watt": f"{verb} power that Volt-Watt holds back",
        "rating": "changes the rating that reactive power leaves for active power",
        "volt_var": "changes the reactive power that Volt-VAr sets",
    }
    effects = [f"{does[name]} at {_named(own)}" for name, own in rows.items() if own]
    lead = "lowers the voltage" if is_balanced else "moves the voltages"
    return f"{lead}, and so {'. It '.join(effects)}" if effects else ""


def _named(rows: dict[str, list[int]]) -> str:
    return " and ".join(
        f"{table} {listing(sorted(own), _MOST_ROWS)}" for table, own in rows.items()
    )
