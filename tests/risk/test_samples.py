"""Giving and drawing samples."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from checks import add_generator, copper_plate
from numpy.testing import assert_allclose

import pp_dlmp as dlmp


def two_loads(steps=4):
    net = copper_plate([50.0] * steps, 2.0)
    pp.create_load(net, 0, 4.0, 1.0)
    return net


def test_drawn_errors_have_the_stated_size_and_correlations():
    net = two_loads()
    options = {"error": 0.1, "correlation": 0.3, "correlation_hours": 4.0, "seed": 3}
    p, q = (
        np.array(dlmp.random_samples(net, "load", c, 4000, **options)) for c in ("p_mw", "q_mvar")
    )
    errors = p / [1, 4] - 1
    assert_allclose(errors.std(axis=0), 0.1, rtol=0.05)
    assert np.corrcoef(errors[:, 2].T)[0, 1] == pytest.approx(0.3, abs=0.05)
    assert np.corrcoef(errors[:, :, 0].T)[0, 2] == pytest.approx(np.exp(-1), abs=0.05)
    assert_allclose(q[..., 1], p[..., 1] / 4)


def test_a_history_gives_its_own_errors_from_the_same_time_of_day():
    net, times = two_loads(), pd.date_range("2025-01-01 20:00", periods=40, freq="2h")
    forecasts = pd.DataFrame({1: 3.0}, times)
    history = forecasts, forecasts + np.arange(40)[:, None] / 100
    drawn = np.array(dlmp.random_samples(net, "load", "p_mw", history=history))[..., 0]
    assert_allclose(drawn, 4 + (np.array([[2], [14], [26]]) + np.arange(4)) / 100)
    with pytest.raises(dlmp.InputError, match="3 whole periods, too few for 5"):
        dlmp.random_samples(net, "load", "p_mw", 5, history=history)


@pytest.mark.parametrize(
    ("column", "samples", "message"),
    [
        ("cos_phi", [{0: [1] * 4}], "cannot have samples"),
        ("p_mw", pd.DataFrame({0: [1] * 4}), "Give a list"),
        ("p_mw", [], "there are no samples"),
        ("p_mw", [{0: [1] * 4}, {1: [1] * 4}], "sample 1 has other elements"),
        ("p_mw", [{0: [1] * 3}], "sample 0 has 3 rows"),
        ("p_mw", [{0: [1, np.nan, 1, 1]}], "index 0: sample 0 has a gap"),
    ],
)
def test_flawed_samples_are_refused(column, samples, message):
    with pytest.raises(dlmp.InputError, match=message):
        dlmp.set_samples(two_loads(), "load", column, samples)


def test_samples_that_cannot_count_are_refused_and_none_removes_them():
    net = two_loads(1)
    add_generator(net, 0, 1.0, 10.0)
    with pytest.raises(dlmp.InputError, match="has no samples"):
        dlmp.run_market(net, risk=0)
    dlmp.set_samples(net, "sgen", "p_mw", [{0: [1]}])
    with pytest.raises(dlmp.InputError, match=r"sgen.p_mw, index 0: .*Sample max_p_mw"):
        dlmp.run_market(net, risk=0)
    dlmp.set_samples(net, "load", "scaling", [{0: [1]}, {0: [3]}])
    with pytest.raises(dlmp.InputError, match="1 in sgen.p_mw, 2 in load.scaling"):
        dlmp.run_market(net, risk=0)
    dlmp.set_samples(net, "sgen", "p_mw", None)
    result = dlmp.run_market(net)
    assert_allclose(dlmp.assess_risk(result).samples["cost"] + result.welfare, [0, 200])
    assert len(net.dlmp_sample) == 2 and "dlmp_sample" not in dlmp.dispatched_net(net, 0)
