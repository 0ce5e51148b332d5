"""The paper's case and its random inputs."""

import math

import numpy as np
import pandas as pd
import pytest
from checks import fleet_of, series
from scipy import stats

import pp_dlmp as dlmp


def test_the_case_has_the_papers_values():
    net = dlmp.paper_case()
    assert (net.sgen["bus"] + 1).tolist() == [10, 25, 18, 33]
    assert (net.storage["bus"] + 1).tolist() == [15, 22]
    assert (net.load["bus"].iloc[-3:] + 1).tolist() == [7, 24, 30]
    buy = series(net, "ext_grid", "buy_price")[:, 0]
    assert (np.flatnonzero(buy == 1200) + 1).tolist() == [11, 12, 13, 19, 20, 21]
    assert (np.flatnonzero(buy == 300) + 1).tolist() == [1, 2, 3, 4, 5, 6, 7, 23, 24]


@pytest.mark.parametrize(("steps", "hours"), [(24, 1.0), (48, 0.5), (23, 1.0)])
def test_the_case_clears(steps, hours):
    result = dlmp.run_market(dlmp.paper_case(steps=steps, step_hours=hours))
    assert result.ac_check.passed
    assert result.carbon.tier == 3


@pytest.mark.parametrize("draw", [dlmp.random_fleet, dlmp.random_wind, dlmp.random_pv])
def test_draws_follow_their_seed(draw):
    assert pd.DataFrame(draw(seed=1)).equals(pd.DataFrame(draw(seed=1)))
    assert not pd.DataFrame(draw(seed=1)).equals(pd.DataFrame(draw(seed=2)))


@pytest.mark.parametrize(("steps", "hours"), [(24, 1.0), (96, 0.25), (4, 6.0)])
def test_a_fleet_has_its_shares_and_reachable_targets(steps, hours):
    fleet = dlmp.random_fleet(500, steps, hours)
    shares = fleet["pattern"].value_counts(normalize=True).to_dict()
    assert shares == {"commuting": 0.4, "daytime": 0.2, "night_shift": 0.2, "random": 0.2}
    stay = (fleet["departure_step"] - fleet["arrival_step"]) % steps * hours
    assert (stay > 0).all()
    assert (fleet["departure_e_mwh"] - fleet["arrival_e_mwh"] <= 0.95 * 0.007 * stay).all()


def test_the_envelope_by_hand():
    envelope = dlmp.fleet_envelope(fleet_of((3, 1, 0.02, 0.03), (0, 2, 0.01, 0.04)), 4)
    assert envelope["vehicles"].tolist() == [2, 1, 0, 1]
    assert envelope["max_e_mwh"].tolist() == [0.12, 0.06, 0, 0.06]
    assert envelope["arrival_e_mwh"].tolist() == [0.01, 0, 0, 0.02]
    assert envelope["departure_e_mwh"].tolist() == [0.03, 0.04, 0, 0]


def test_wind_and_pv_have_their_distributions_means():
    curve = stats.weibull_min(2, scale=8).expect(lambda v: min((v - 3) / 9, 1), lb=3, ub=25)
    assert dlmp.random_wind(draws=5000).mean() == pytest.approx(curve, rel=0.01)
    pv = dlmp.random_pv(draws=5000)
    assert pv[9] == pytest.approx(0.8 * math.sin(math.pi * 3.5 / 13), rel=0.01)
    assert not pv[:6].any()


@pytest.mark.parametrize(
    ("function", "wrong"),
    [
        (dlmp.random_wind, {"scale_m_per_s": [8, 9]}),
        (dlmp.random_wind, {"draws": 0}),
        (dlmp.random_pv, {"draws": 0}),
        (dlmp.paper_case, {"utilities_per_mwh": [1, 2]}),
        (dlmp.paper_case, {"ramps_mw_per_h": [1]}),
    ],
)
def test_an_argument_of_the_wrong_size_is_named(function, wrong):
    with pytest.raises(dlmp.InputError, match=next(iter(wrong))):
        function(**wrong)
