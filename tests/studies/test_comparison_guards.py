"""What a comparison does where its answer would mislead: cut stays, no limits, fixed PV."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from checks import assert_same_net
from numpy.testing import assert_allclose

import pp_dlmp as dlmp
from pp_dlmp._studies.tariffs.periods import periods_as_given, periods_of

HONEST = {"storage_responds": True}


def station(prices, dated=True):
    net = pp.create_empty_network()
    pp.create_buses(net, 2, [20.0, 0.4])
    pp.create_ext_grid(net, 0)
    pp.create_transformer(net, 0, 1, "0.25 MVA 20/0.4 kV")
    dlmp.set_limits(net)
    times = pd.date_range("2026-01-05", periods=len(prices), freq="6h")
    dlmp.set_horizon(net, times if dated else len(prices), 6.0)
    dlmp.set_grid_tariff(net, 0, prices)
    return net


def overnight(days, arrivals, dated=True):
    """Each stay lasts from 18:00 to 06:00, and needs 0.3 MW for one of its two steps."""
    net, arrivals = station([60, 70, 80, 90] * days, dated), np.array(arrivals)
    stays = {"arrival_step": arrivals, "departure_step": (arrivals + 2) % (4 * days)}
    dlmp.create_ev_aggregator(net, 1, pd.DataFrame(stays).assign(energy_mwh=1.8, max_p_mw=0.4))
    return net


@pytest.mark.parametrize(("arrivals", "dated"), [([3], False), ([3, 7], True)])
def test_days_keep_a_stay_over_midnight_whole(arrivals, dated):
    net, tariffs = overnight(2, arrivals, dated), {"rising": np.arange(8.0) + 50}
    whole = dlmp.compare_tariffs(net, tariffs | {"daily": [9, 8, 7, 6] * 2}, **HONEST)
    days = dlmp.compare_tariffs(dlmp.split_days(net), tariffs | {"daily": [9, 8, 7, 6]}, **HONEST)
    assert days.table.at["rising", "max_loading_percent"] > 120
    assert_allclose(days.table.drop(columns="price"), whole.table.drop(columns="price"), rtol=1e-3)
    assert_allclose(days.gains["rising"], whole.gains["rising"], rtol=1e-3)
    assert days.verdicts["rising"] == whole.verdicts["rising"]


def test_stays_that_are_cut_get_a_warning():
    days = dict(dlmp.split_days(overnight(2, [3])))
    with pytest.warns(dlmp.MarketWarning, match="cut 1 stay in two.*Give the whole net"):
        periods = list(periods_as_given(days, {"two days": [10] * 4 + [30] * 4}))
    assert [list(tariffs["two days"]) for *_, tariffs in periods] == [[10] * 4, [30] * 4]
    with pytest.warns(dlmp.MarketWarning, match="cuts 1 stay in two.*as a whole"):
        assert len(list(periods_of(overnight(4, [15]), {}))) == 4


@pytest.mark.parametrize(
    ("tariffs", "message"),
    [
        ([100, 120], "Give the tariffs by name"),
        ({"x": [1, 2, 3]}, "has 3 prices. Give one, 4 for each day alike, or 8 for all"),
        ({"x": [1, np.nan, 3, 4]}, "has no price at step 1"),
    ],
)
def test_a_bad_tariff_has_its_own_fault_named(tariffs, message):
    with pytest.raises(dlmp.InputError, match=message):
        dlmp.compare_tariffs(dlmp.split_days(station([50] * 8)), tariffs)


def test_a_net_without_limits_is_not_called_safe(tmp_path):
    net = station([50])
    net.bus[["min_vm_pu", "max_vm_pu"]] = net.trafo["max_loading_percent"] = np.nan
    pp.create_sgen(net, 1, 0.5)
    for ask in dlmp.compare_tariffs, lambda net: dlmp.run_envelopes(net, "sgen"):
        with pytest.warns(dlmp.MarketWarning, match="no voltage or loading limits.*set_limits"):
            answer = ask(net)
        dlmp.write_report(answer, tmp_path / "page.html")
        assert "every limit" not in repr(answer).lower() and "set_limits" in repr(answer)
        assert "set_limits" in (tmp_path / "page.html").read_text("utf-8")


@pytest.mark.parametrize("responds", [True, False])
def test_fixed_pv_that_breaks_a_limit_is_curtailed_by_dlmp_alone(responds):
    net = station([50])
    pp.create_sgen(net, 1, 0.2, -0.02, scaling=2.0)
    with pytest.raises(dlmp.InfeasibleError, match="Make PV curtailable"):
        dlmp.run_market(net)
    before = copy.deepcopy(net)
    with pytest.warns(dlmp.MarketWarning, match="takes them as controllable"):
        found = dlmp.compare_tariffs(net, storage_responds=responds, also=["envelopes"])
    assert_same_net(net, before)
    pp.runpp(net, numba=False)
    loading = net.res_trafo.loading_percent[0]
    assert_allclose(found.table["max_loading_percent"], [100, loading, loading, 100], rtol=5e-3)
    assert found.table.at["DLMP", "curtailed_mwh"] > 0.8


def test_dimming_that_is_too_high_to_cap_anything_gets_a_warning():
    with pytest.warns(dlmp.MarketWarning, match="more than 0.4 MW. dim_to_mw is 4.2, in MW"):
        dlmp.compare_tariffs(overnight(1, [0]), also=["dimming"], dim_to_mw=4.2, **HONEST)
