"""Sites against a linear program."""

import numpy as np
import pandapower as pp
import pytest
from checks import add_generator, copper_plate, quietly, series, short_feeder, warnings_of
from linear_program import LinearProgram
from numpy.testing import assert_allclose
from pandapower import toolbox

import pp_dlmp as dlmp

STEPS, HOURS = 12, 0.5
LOSSLESS = {"charge_efficiency": 1, "discharge_efficiency": 1}


@pytest.mark.parametrize("seed", range(4))
def test_a_site_matches_a_linear_program_and_has_one_bill(seed):
    random = np.random.default_rng(seed)
    price, fee = random.uniform(-20, 150, STEPS), random.uniform(0, 90, STEPS).round(-1)
    load, sun = random.uniform(0, 0.7, STEPS), random.uniform(0, 1.5, STEPS)
    net = copper_plate(price, HOURS)
    dlmp.set_profile(net, "load", "p_mw", {pp.create_load(net, 0, 0.0, site="farm"): load})
    pv = add_generator(net, 0, 1.0, 0.0, site="farm")
    dlmp.set_profile(net, "sgen", "max_p_mw", {pv: sun})
    pp.create_sgen(net, 0, 0.1, site="farm")
    dlmp.create_battery(net, 0, 0.5, 0.6, site="farm", **LOSSLESS)
    dlmp.set_site(net, "farm", max_import_mw=0.45, max_export_mw=0.3, import_fee_per_mwh=fee)
    result = dlmp.run_market(net)

    lp = LinearProgram()
    e = [lp.variable(0, 0.6) for _ in price]
    for t in range(STEPS):
        drawn = lp.variable(0, 0.45, HOURS * (price[t] + fee[t]))
        fed, p = lp.variable(0, 0.3, -HOURS * price[t]), lp.variable(-0.5, 0.5)
        lp.require([(1, e[t]), (-1, e[t - 1]), (-HOURS, p)], "==", 0)
        row = [(1, drawn), (-1, fed), (-1, p), (1, lp.variable(0, sun[t]))]
        lp.require(row, "==", load[t] - 0.1)
    bill, meter = result.settlement.loc["site 0"], series(net, "res_site", "p_mw")[:, 0]
    assert -bill["surplus"] == pytest.approx(lp.least_cost(), abs=1e-5)
    assert list(result.settlement.index) == ["site 0", "load 0", "operator"]
    assert bill["import_fee"] == pytest.approx(HOURS * fee @ meter.clip(0))
    assert bill["payment"] == pytest.approx(HOURS * price @ meter, abs=1e-5)
    assert result.welfare == pytest.approx(bill["surplus"] - HOURS * price.sum(), abs=1e-5)
    assert_allclose(result.profit.sum(), result.settlement["surplus"], atol=1e-9)
    assert "max_export_mw" in set(result.binding_limits.query("kind == 'site'")["column"])


def test_a_limit_below_the_fixed_load_is_diagnosed_or_sheds_it():
    net = short_feeder([50, 60])
    net.load["site"] = "mill"
    dlmp.set_site(net, "mill", max_import_mw=[2.0, 0.75])
    with pytest.raises(dlmp.InfeasibleError, match=r"site 0 needs max_import_mw higher by 0.25"):
        dlmp.run_market(net)
    assert dlmp.run_market(net, lost_load_per_mwh=1000).shed_mwh == pytest.approx(0.25, abs=1e-6)


def test_names_that_match_nothing_are_named_but_a_label_is_not():
    net = short_feeder([50])
    net.load["site"] = "Mill"
    assert not warnings_of(dlmp.run_market, net)
    dlmp.set_site(net, "mill", import_fee_per_mwh=10)
    text = warnings_of(dlmp.run_market, net)
    assert "load.site, index 0: there is no site 'Mill'" in text and "Write 'mill'" in text
    assert "site.name, index 0: has no members" in text
    assert "import_fee_per_mwh, index 0: the earlier" in warnings_of(dlmp.set_site, net, "mill")
    assert len(net.site) == 1


def test_sites_survive_excel_and_merging_and_their_loss_shows(tmp_path):
    nets = [short_feeder([50, 60]) for _ in range(2)]
    for net, name in zip(nets, ("12", "b"), strict=True):
        net.load["site"] = name
        dlmp.set_site(net, name, import_fee_per_mwh=[10, 30])
    quietly(pp.to_excel, nets[0], file := str(tmp_path / "net.xlsx"))
    merged = quietly(toolbox.merge_nets, quietly(pp.from_excel, file), nets[1], validate=False)
    fees = dlmp.run_market(merged).settlement.set_index("name")["import_fee"]
    assert fees[["12", "b"]].tolist() == pytest.approx([40, 40])
    with pytest.raises(dlmp.InputError, match="Call set_site again"):
        dlmp.run_market(toolbox.select_subnet(nets[1], [0, 1, 2]))
