"""pandapower's reactive capability curves limit a dispatched row's Q."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from checks import series, short_feeder, warnings_of
from numpy.testing import assert_allclose

import pp_dlmp as dlmp
from pp_dlmp._market.reading import read_market

P_MW = [0.1, 0.4, 0.7]


def feeder(table="sgen", style="straightLineYValues", sign=1):
    """The load needs more reactive power than the generator has, of either sign."""
    net = short_feeder([50.0] * 3)
    dlmp.set_limits(net, 0.9, 1.1)
    net.load["q_mvar"] = sign * 1.0
    getattr(pp, f"create_{table}")(net, 2, 0.0, controllable=True, min_p_mw=0.0, max_p_mw=1.0)
    pp.create_poly_cost(net, 0, table, 10.0)
    dlmp.set_profile(net, table, "max_p_mw", pd.DataFrame({0: P_MW}))
    columns = ["reactive_capability_curve", "id_q_capability_characteristic", "curve_style"]
    net[table] = net[table].assign(**dict(zip(columns, (True, 3, style), strict=True)))
    curve = {"p_mw": [0, 0.5, 1], "q_min_mvar": [-0.2, -0.3, -0.1], "q_max_mvar": [0.5, 0.4, 0.1]}
    net["q_capability_curve_table"] = pd.DataFrame(curve).assign(id_q_capability_curve=3)
    return net


@pytest.mark.parametrize(
    ("table", "style", "sign", "engine", "q_mvar"),
    [
        ("sgen", "straightLineYValues", 1, "condensed", [0.48, 0.42, 0.28]),
        ("gen", "straightLineYValues", -1, "full", [-0.22, -0.28, -0.22]),
        ("gen", "constantYValue", 1, "condensed", [0.5, 0.5, 0.4]),
        ("sgen", "constantYValue", -1, "full", [-0.2, -0.2, -0.3]),
    ],
)
def test_q_ends_on_the_curve(table, style, sign, engine, q_mvar):
    net = feeder(table, style, sign)
    dlmp.run_market(net, engine=engine)
    assert_allclose(series(net, f"res_{table}", "p_mw")[:, 0], P_MW, atol=1e-4)
    assert_allclose(series(net, f"res_{table}", "q_mvar")[:, 0], q_mvar, atol=3e-3)


def test_a_wrong_curve_is_refused_and_a_missing_one_warned_of():
    net = feeder()
    net.q_capability_curve_table.loc[1, "q_min_mvar"] = np.nan
    with pytest.raises(dlmp.InputError, match=r"index 0: its curve 3 .* gives no range of Q"):
        read_market(net)
    del net["q_capability_curve_table"]
    assert "names no curve" in warnings_of(read_market(net)[1].findings.warn_of_notes)
