"""The prices, and their parts: energy, carbon, peak, loss, and one for each kind of limit.

`lam_p` is the multiplier of a bus's power balance. Its components come from the other multipliers
and the sensitivities of the AC power flow, in radial and meshed grids and after a repair. Losses
include reactive ones if the source prices them. `lam_q` has no carbon component, and its energy
component is the reactive price at the source.
"""

import numpy as np

from .._grid.interface import PriceComponent
from .._market.market import Market
from .._market.solution import Clearing
from .._participants.ext_grid import ExternalGrids
from .._types import Array

_NO_EXCHANGE = 1e-6  # of the grid's power
_AT_LIMIT = 1e-3  # likewise; with room left, the price is the tariff anyway


def price_columns(market: Market, clearing: Clearing) -> dict[str, Array]:
    """Return lam_p, lam_q and each of their parts, steps x nodes.

    lam_p = energy + carbon + peak + loss + congestion + voltage (+ unbalance), in money per MWh.
    The loss part is (energy + carbon + peak) x (delivery factor - 1), plus the cost of the reactive
    power that the sources supply with that MWh. lam_q is in money per Mvarh.
    """
    lam_p, lam_q = clearing.state.lam_p, clearing.state.lam_q
    is_source = np.isin(np.arange(lam_p.shape[1]), market.grid.sources)
    charges = {"carbon": _carbon_at_sources(clearing)}
    if market.upstream.has_peak_charge.any():
        charges["peak"] = np.zeros(lam_p.shape)
        np.maximum.at(charges["peak"].T, market.upstream.node, clearing.peak_price.T)
    at_sources = {"energy": lam_p - sum(charges.values())} | charges
    components = {
        "one": PriceComponent(lam_p=1.0),
        **{part: PriceComponent(lam_p=price) for part, price in at_sources.items()},
        "reactive": PriceComponent(lam_q=lam_q * is_source),
        "reactive_at_source": PriceComponent(lam_p=lam_q),
        "congestion": PriceComponent(limits="congestion"),
        "voltage": PriceComponent(lam_q=lam_q * ~is_source, limits="voltage"),
    }
    components |= {
        part: PriceComponent(limits=part)
        for part in market.grid.limit_parts
        if part not in components
    }
    found = clearing.state.price_components(list(components.values()))
    p, q = (dict(zip(components, prices, strict=True)) for prices in (found.real, found.imag))
    for part, added in clearing.scenario_prices.items():
        p[part], q[part] = p[part] + added.real, q[part] + added.imag
        lam_p, lam_q = lam_p + added.real, lam_q + added.imag

    # The sources deliver this much for one more MWh at a node. Dividing by it leaves their price,
    # or with several sources the mean by each one's share.
    delivery_factor = np.where(market.grid.supplied, p["one"], 1.0)
    upstream = {f"lam_p_{part}": p[part] / delivery_factor for part in at_sources}
    q_energy = p["reactive_at_source"] / delivery_factor
    return {
        "lam_p": lam_p,
        "lam_q": lam_q,
        **upstream,
        "lam_p_loss": sum(upstream.values()) * (delivery_factor - 1) + p["reactive"],
        **{f"lam_p_{part}": p[part] for part in market.grid.limit_parts},
        "lam_q_energy": q_energy,
        "lam_q_loss": sum(q[part] for part in at_sources) + q["reactive"] - q_energy,
        **{f"lam_q_{part}": q[part] for part in market.grid.limit_parts},
    }


def connection_surcharge(market: Market, clearing: Clearing, lam_p_energy: Array) -> Array:
    """Return what a binding exchange limit adds to the energy component, steps x nodes.

    At a source that is its price less the tariff, and with several the mean by each one's share.
    """
    grids, surcharge = clearing.upstream.participants, np.zeros(lam_p_energy.shape)
    assert isinstance(grids, ExternalGrids)
    tolerance_mw = _AT_LIMIT * clearing.power_scale_mva
    scarcity = grids.scarcity_price(
        lam_p_energy[:, grids.node], clearing.upstream.p_mw, tolerance_mw
    )
    scarcity = np.where(grids.is_live, scarcity, np.inf)
    for node in np.unique(grids.node):  # of the grids at one node, any with room sets the price
        own = scarcity[:, grids.node == node]
        surcharge[:, node] = own[np.arange(len(own)), np.abs(own).argmin(axis=1)]
    surcharge[~np.isfinite(surcharge)] = 0.0
    if not surcharge.any():
        return surcharge
    components = [PriceComponent(lam_p=surcharge), PriceComponent(lam_p=1.0)]
    delivered, delivery_factor = clearing.state.price_components(components).real
    return np.asarray(delivered / np.where(market.grid.supplied, delivery_factor, 1.0))


def _carbon_at_sources(clearing: Clearing) -> Array:
    """Only a MWh that is bought emits, so the part is zero while a source sells or rests."""
    carbon, grids = np.zeros(clearing.state.lam_p.shape), clearing.upstream.participants
    step, place = np.nonzero(clearing.upstream.p_mw > _NO_EXCHANGE * clearing.power_scale_mva)
    rate = grids["charged_t_per_mwh"][step, place]
    carbon[step, grids.node[place]] = clearing.carbon_price_per_t * rate
    return carbon
