"""Pictures of a cleared market. Each draws on `ax`, or on a new figure, and returns the axes.

Each takes a result, a net with results, or a study. Those of a comparison or of envelopes say so.

Time runs in steps: step t spans t to t + 1 on the x axis, and is labelled with its time if the
horizon has times. Money is in the prices' currency. Power and energy are in MW and MWh, or in kW
and kWh where at least half of the buses are at low voltage. `ax.set_title("")` removes the title.

A study's parts are drawn one after the other. A study keeps no whole net and no profits, so
`feeder`, `voltage_profile`, `availability` and `generator_profit` refuse one. A real-time day has
no `welfare` or `generator_profit`. A plot with nothing to show holds a note instead.

Of more than eight elements, the seven largest are named, and the others are added up or drawn in
grey, many as their range. An element shows as, say, "sgen 3" if its name is empty, is shared, or
has letters that matplotlib's fonts lack. Names are cut at 30 characters.

The paper's figures are `availability` (2), `fleet_envelope` (3), `prices` (4), `power_balance` (5),
`supply` (6), `flexible_loads` (7), `storage_power` and `state_of_charge` (8, 9), `generator_profit`
(10), `welfare` (11) and `tariffs` (12).
"""

from ._convergence import convergence
from ._envelopes import envelopes
from ._grid import branch_loading, feeder, hosting_capacity, voltage_profile
from ._money import generator_profit, welfare
from ._power import availability, flexible_loads, power_balance, supply
from ._prices import price_difference, price_map, price_parts, prices
from ._schemes import gains, schemes, tariffs
from ._storage import fleet_envelope, state_of_charge, storage_power

__all__ = [
    "availability",
    "branch_loading",
    "convergence",
    "envelopes",
    "feeder",
    "fleet_envelope",
    "flexible_loads",
    "gains",
    "generator_profit",
    "hosting_capacity",
    "power_balance",
    "price_difference",
    "price_map",
    "price_parts",
    "prices",
    "schemes",
    "state_of_charge",
    "storage_power",
    "supply",
    "tariffs",
    "voltage_profile",
    "welfare",
]
