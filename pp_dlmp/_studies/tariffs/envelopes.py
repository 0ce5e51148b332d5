"""Equal operating envelopes, as caps on the customers that answer the upstream price."""

from dataclasses import replace

import numpy as np

from ..._envelopes.search import find_envelopes
from ..._inputs.tables.cells import SITE_TABLE
from ..._market.market import Market
from ..._optimise.blocks import Block
from ..._optimise.expressions import NONE
from ..._participants.base import Offer, Participants
from ..._participants.costs import no_costs
from ..._participants.fixed import FixedElements
from ..._results.result import MarketResult
from ..._types import Array
from .caps import Caps


class _FixedPV(Participants):
    """Fixed sgens, which keep their power factor where an envelope caps them."""

    table, limit_kind = "sgen", None

    def formulate(self, block: Block) -> Offer:
        return Offer(self.bounded_power(block))


_FixedPV.name = "fixed_sgen"  # set afterwards, since no net holds this kind


def within_envelopes(
    dlmp: MarketResult, respond: dict[str, Array]
) -> tuple[Market, dict[str, Array], Caps]:
    """Return the market in which fixed PV can be capped, who responds there, and the envelopes.

    A customer is a site with a member that responds, or such a row outside a site.
    """
    market, customers, places = _with_fixed_pv_offered(dlmp._market), [], {}
    in_use = np.zeros(len(market.sites.index) + 1, bool)  # the last takes NONE
    for group in market.participants:
        if isinstance(group, _FixedPV):
            respond = respond | {group.name: np.ones(len(group.index), bool)}
        responds = respond.get(group.name, np.zeros(len(group.index), bool))
        site = market.sites.places(group)
        in_use[site[responds]] = True
        places[group.name] = responds & (site == NONE)
        customers += [(group.table, int(row)) for row in group.index[places[group.name]]]
    places[SITE_TABLE] = in_use[:-1]
    customers += [(SITE_TABLE, int(site)) for site in market.sites.index[in_use[:-1]]]
    if not customers:
        return market, respond, Caps()
    found, caps, first = find_envelopes(dlmp, customers), {}, 0
    envelopes = np.array([found.import_mw, found.export_mw])
    for name, has_one in places.items():
        caps[name] = np.full((2, market.horizon.steps, len(has_one)), np.inf)
        caps[name][:, :, has_one] = envelopes[:, :, first : (first := first + has_one.sum())]
    return market, respond, Caps(caps)


def _with_fixed_pv_offered(market: Market) -> Market:
    offered = [_offered(market, fixed) for fixed in market.fixed if fixed.table == _FixedPV.table]
    others = [fixed for fixed in market.fixed if fixed.table != _FixedPV.table]
    return replace(market, participants=market.participants + offered, fixed=others)


def _offered(market: Market, fixed: FixedElements) -> _FixedPV:
    p, q = -fixed.withdrawal_mva.real, -fixed.withdrawal_mva.imag
    standing_q = np.where(p > 0, 0.0, q)
    data = no_costs(*p.shape) | {
        "wanted_mw": p,
        "min_p_mw": np.minimum(p, 0),
        "max_p_mw": p,
        "min_q_mvar": standing_q,
        "max_q_mvar": standing_q,
        "max_s_mva": np.full(p.shape, np.inf),
        "mvar_per_mw": np.divide(q, p, out=np.zeros_like(p), where=p > 0),
    }
    size_mw = np.abs(fixed.withdrawal_mva).max(axis=0).clip(1e-6)
    return _FixedPV(market.horizon, fixed.index, fixed.node, data, size_mw)
