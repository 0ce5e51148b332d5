"""The prices, and their parts: energy, carbon, loss, and one for each kind of limit."""

import numpy as np

from .._grid.interface import Cause
from .._market.market import Market
from .._market.solution import Clearing
from .._types import Array

_NO_EXCHANGE = 1e-6  # of the grid's power


def price_columns(market: Market, clearing: Clearing) -> dict[str, Array]:
    """Return lam_p, lam_q and each of their parts, steps x nodes."""
    lam_p, lam_q = clearing.state.lam_p, clearing.state.lam_q
    is_source = np.isin(np.arange(lam_p.shape[1]), market.grid.sources)
    carbon = _carbon_at_sources(clearing)
    causes = {
        "one": Cause(lam_p=1.0),
        "energy": Cause(lam_p=lam_p - carbon),
        "carbon": Cause(lam_p=carbon),
        "reactive": Cause(lam_q=lam_q * is_source),
        "reactive_at_source": Cause(lam_p=lam_q),
        "congestion": Cause(limits="congestion"),
        "voltage": Cause(lam_q=lam_q * ~is_source, limits="voltage"),
    }
    causes |= {part: Cause(limits=part) for part in market.grid.limit_parts if part not in causes}
    active, reactive = clearing.state.spread(list(causes.values()))
    p, q = dict(zip(causes, active, strict=True)), dict(zip(causes, reactive, strict=True))

    # The sources deliver this much for one more MWh at a node. Dividing by it leaves their price,
    # or with several sources the mean by each one's share.
    delivered = np.where(market.grid.supplied, p["one"], 1.0)
    energy, carbon, q_energy = (
        p[name] / delivered for name in ("energy", "carbon", "reactive_at_source")
    )
    return {
        "lam_p": lam_p,
        "lam_q": lam_q,
        "lam_p_energy": energy,
        "lam_p_carbon": carbon,
        "lam_p_loss": (energy + carbon) * (delivered - 1) + p["reactive"],
        **{f"lam_p_{part}": p[part] for part in market.grid.limit_parts},
        "lam_q_energy": q_energy,
        "lam_q_loss": q["energy"] + q["carbon"] + q["reactive"] - q_energy,
        **{f"lam_q_{part}": q[part] for part in market.grid.limit_parts},
    }


def _carbon_at_sources(clearing: Clearing) -> Array:
    """Only a MWh that is bought emits, so the part is zero while a source sells or rests."""
    carbon, grids = np.zeros(clearing.state.lam_p.shape), clearing.upstream.participants
    step, place = np.nonzero(clearing.upstream.p_mw > _NO_EXCHANGE * clearing.power_scale_mva)
    rate = grids["charged_t_per_mwh"][step, place]
    carbon[step, grids.node[place]] = clearing.carbon_price_per_t * rate
    return carbon
