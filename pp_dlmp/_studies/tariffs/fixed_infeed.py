"""DLMP for a net whose fixed PV breaks a limit, which no price could prevent."""

from typing import Any

import numpy as np
import pandas as pd

from ..._errors import InfeasibleError, warn
from ..._inputs.series.profiles import remove_profiles, set_profile
from ..._inputs.tables.cells import flags, working_copy
from ..._inputs.tables.findings import listing
from ..._inputs.tables.reader import Reader
from ..._market.causes import CURTAIL
from ..._participants.fixed import read_fixed
from ..._results.result import MarketResult
from ..._run_market import run_market
from ..._types import Net


def cleared_with_curtailment(
    net: Net, options: dict[str, Any]
) -> tuple[Net, MarketResult, pd.Index]:
    """Return the net that cleared, its result, and the sgens that had to be made controllable."""
    try:
        return net, run_market(working_copy(net), **options), net.sgen.index[:0]
    except InfeasibleError as error:
        if CURTAIL not in str(error) or not len(freed := _free_sgens(net := working_copy(net))):
            raise
    result = run_market(working_copy(net), **options)
    warn(
        f"sgen.controllable, index {listing(freed)}: no price keeps the limits while their infeed "
        "is fixed, so the comparison takes them as controllable. They then stop at a negative "
        f"price, and DLMP curtails them. {CURTAIL} to choose the rows yourself."
    )
    return net, result, freed


def _free_sgens(net: Net) -> pd.Index:
    """Let the fixed sgens feed in less, at no cost and with the same reactive power."""
    index = net.sgen.index[~flags(net.sgen, "controllable", False) & net.sgen["in_service"]]
    mva = -read_fixed(Reader(net), "sgen", index, np.zeros(len(index), int)).withdrawal_mva
    feeds = (mva.real > 0).any(axis=0)
    index, p, q = index[feeds], mva.real[:, feeds], mva.imag[:, feeds]
    if len(index):
        net.sgen["controllable"] = flags(net.sgen, "controllable", False) | net.sgen.index.isin(
            index
        )
        for column in "p_mw", "q_mvar", "scaling":
            remove_profiles(net, "sgen", column, index)
        limits = {"min_p_mw": p.clip(max=0), "max_p_mw": p, "min_q_mvar": q, "max_q_mvar": q}
        for column, values in limits.items():
            set_profile(net, "sgen", column, pd.DataFrame(values, columns=index))
        for costs in "poly_cost", "pwl_cost":
            is_idle = (net[costs]["et"] == "sgen") & net[costs]["element"].isin(index)
            net[costs] = net[costs][~is_idle]
    return index
