"""Giving inverters their curves: by function, by typed cells, by workbook and by command line."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from checks import assert_physical, assert_same_net, prices, quietly, series, warnings_of
from inverter_street import SN_MVA, street
from numpy.testing import assert_allclose
from pandapower import toolbox

import pp_dlmp as dlmp
from pp_dlmp._cli.inputs import build_net
from pp_dlmp._cli.parser import build_parser
from pp_dlmp._inputs.inverters.curves import Curves, read_curves
from pp_dlmp._inputs.tables.reader import Reader
from pp_dlmp._market.reading import read_market
from pp_dlmp._studies.fingerprint import inputs_digest

VOLT_VAR = ((1.03, 0.0), (1.07, -0.44))
SUFFIXES = {"pickle": "p", "excel": "xlsx"}
VOLT_WATT = ((1.06, 1.0), (1.1, 0.2))


def curves_of(net, table="sgen"):
    reader = Reader(net)
    found = read_curves(reader, table, net[table].index)
    reader.findings.raise_any()
    return found


@pytest.mark.parametrize(
    "given",
    [
        VOLT_VAR,
        np.array(VOLT_VAR),
        pd.DataFrame(VOLT_VAR, columns=["vm_pu", "q"]),
        "1.03 0; 1.07 -0.44",
        "1,03 0; 1,07 -0,44;",
        "[[1.03,0],[1.07,-0.44]]",
        "(1.03, 0), (1.07, -0.44)",
    ],
)
def test_points_may_be_given_in_many_ways(given):
    net = street(2)
    dlmp.set_inverter_curves(net, "sgen", 1, volt_var=given, priority="active")
    assert curves_of(net)[0] == [None, Curves(VOLT_VAR, has_p_priority=True)]
    assert net.dlmp_format.at[0, "version"] == 3


BAD = [
    ("volt_var", "1.07 0; 1.03 -0.4", "voltages do not rise"),
    ("volt_var", "240 0; 258 -0.6", "not in pu"),
    ("volt_var", "1.03 0; 1.07 -44", "Q above the rating"),
    ("volt_var", "1.03 nan", "missing or infinite"),
    ("volt_var", "1.03 0 1.07", "two numbers each"),
    ("volt_var", "IEEE 1574", "no known grid code"),
    ("volt_watt", "1.06 100; 1.1 20", "far above the rating"),
    ("volt_watt", "1.06 1; 1.1 -0.2", "negative power"),
    ("volt_watt", "VDE-AR-N 4105", "VDE-AR-N 4105 has no default volt_watt curve"),
    ("power_factor", "50 1; 100 -0.9", "far above the rating"),
    ("power_factor", "0.5 0", "cos phi that is 0"),
    ("power_factor", 0.9, "two numbers each|is no text"),
]


@pytest.mark.parametrize(("kind", "curve", "problem"), BAD)
def test_a_bad_curve_is_refused_when_given_and_when_typed(kind, curve, problem):
    net, message = street(2), rf"sgen\.{kind}_curve, index 1: .*({problem})"
    before = copy.deepcopy(net)
    with pytest.raises(dlmp.InputError, match=message):
        dlmp.set_inverter_curves(net, "sgen", 1, **{kind: curve})
    assert_same_net(net, before)
    net.sgen[f"{kind}_curve"] = [None, curve]
    with pytest.raises(dlmp.InputError, match=message):
        read_market(net)


@pytest.mark.parametrize(
    ("arguments", "problem"),
    [
        ({"table": "load"}, "load: has no inverter curves"),
        ({"index": [0, 7]}, "index 7: there is no such row"),
        ({"index": [True, False]}, "True or False"),
        ({"priority": "P"}, "is no priority"),
        ({"power_factor": "VDE-AR-N 4105"}, "both set Q"),
        ({"index": 1}, "sn_mva, index 1: is missing"),
    ],
)
def test_bad_arguments_change_nothing(arguments, problem):
    net = street(2)
    net.sgen.loc[1, "sn_mva"] = np.nan
    before, usual = copy.deepcopy(net), {"table": "sgen", "index": 0, "volt_var": VOLT_VAR}
    with pytest.raises(dlmp.InputError, match=problem):
        dlmp.set_inverter_curves(net, **usual | arguments)
    assert_same_net(net, before)


def test_typed_cells_that_do_not_fit_together_are_all_named():
    net = street(4)
    net.sgen["volt_var_curve"] = "IEEE 1547"
    net.sgen["power_factor_curve"] = ["0 0.9", "", " ", None]
    net.sgen["curve_priority"] = ["", "watts", "Active", None]
    net.sgen.loc[2, "sn_mva"] = np.nan
    dlmp.set_profile(net, "sgen", "sn_mva", pd.DataFrame({3: [0.04, 0.04, 0.05, 0.04]}))
    with pytest.raises(dlmp.InputError) as error:
        read_market(net)
    assert set(error.value.findings[["column", "elements"]].itertuples(False, None)) == {
        ("power_factor_curve", (0,)),
        ("curve_priority", (1,)),
        ("sn_mva", (2,)),
        ("sn_mva", (3,)),
    }


def test_misplaced_columns_are_warned_of():
    net = street(1)
    net.load["volt_var_curve"] = net.sgen["volt_var_curves"] = "IEEE 1547"
    notes = warnings_of(read_market(net)[1].findings.warn_of_notes)
    assert "load.volt_var_curve, index 0: has no effect" in notes
    assert "sgen.volt_var_curves, index 0: the market reads no such column" in notes


def test_a_call_replaces_the_curves_and_an_empty_one_removes_them():
    net = street(2)
    dlmp.set_inverter_curves(net, "sgen", volt_var=VOLT_VAR)
    with pytest.warns(dlmp.MarketWarning, match="volt_var_curve, index 0: the earlier one"):
        dlmp.set_inverter_curves(net, "sgen", 0, volt_watt=VOLT_WATT)
    dlmp.set_inverter_curves(net, "sgen", 1)
    assert curves_of(net)[0] == [Curves(volt_watt=VOLT_WATT), None]


def test_a_name_stays_a_name_and_suits_each_inverter():
    net = street(3)
    net.sgen.loc[0, "sn_mva"] = 0.0046
    dlmp.set_inverter_curves(net, "sgen", [0, 1], power_factor="vde ar n 4105")
    dlmp.set_inverter_curves(net, "sgen", 2, volt_watt="AS/NZS 4777.2 Australia A")
    assert net.sgen.at[0, "power_factor_curve"] == "VDE-AR-N 4105"
    small, large, australian = curves_of(net)[0]
    assert (small.power_factor[-1], large.power_factor[-1]) == ((1, -0.95), (1, -0.9))
    assert_allclose(np.array(australian.volt_watt) * [400 / 3**0.5, 1], [(253, 1), (260, 0.2)])


@pytest.fixture(scope="module")
def cleared():
    net = street(2, steps=2)
    dlmp.create_battery(net, 2, 0.01, 0.02, max_s_mva=0.012)
    pp.create_storage(net, 1, -0.01, 0.02, sn_mva=0.011)
    dlmp.set_inverter_curves(net, "sgen", 1, volt_var=VOLT_VAR, volt_watt="IEEE 1547")
    dlmp.set_inverter_curves(net, "storage", volt_var="VDE-AR-N 4105", priority="active")
    return net, dlmp.run_market(net)


def test_the_dispatch_follows_the_curves_and_runpp_reproduces_it(cleared):
    net = cleared[0]
    wanted = SN_MVA * np.interp(prices(net, "vm_pu")[:, 2], *np.transpose(VOLT_VAR))
    assert wanted.max() < -0.1 * SN_MVA
    assert_allclose(series(net, "res_sgen", "q_mvar")[:, 1], wanted, atol=3e-3 * SN_MVA)
    assert_allclose(curves_of(net, "storage")[1], [0.012, 0.011])
    assert_physical(net, [1])


@pytest.mark.parametrize("kind", ["json", "pickle", "excel", "sqlite"])
def test_curves_survive_saving(cleared, kind, tmp_path):
    net, path = cleared[0], str(tmp_path / f"net.{SUFFIXES.get(kind, kind)}")
    quietly(getattr(pp, f"to_{kind}"), copy.deepcopy(net), path)
    loaded = quietly(getattr(pp, f"from_{kind}"), path)
    for table in ("sgen", "storage"):
        assert curves_of(loaded, table)[0] == curves_of(net, table)[0]


def test_curves_follow_their_rows_through_the_toolbox(cleared):
    net = copy.deepcopy(cleared[0])
    quietly(toolbox.reindex_elements, net, "sgen", [9, 5])
    assert dict(zip(net.sgen.index, curves_of(net)[0], strict=True))[5].volt_var == VOLT_VAR
    quietly(toolbox.replace_sgen_by_gen, net, [5])
    with pytest.raises(dlmp.InputError, match="whose profiles, curves or kind"):
        read_market(net)


def test_other_curves_are_another_study_and_no_surprise(cleared):
    net, result = cleared
    other = copy.deepcopy(net)
    other.sgen.loc[1, "volt_watt_curve"] = "AS/NZS 4777.2"
    assert len({inputs_digest(own, Reader(own).profiles, {}, 2) for own in (net, other)}) == 2
    with pytest.raises(dlmp.InputError, match="volt_watt_curve, index 1: cannot differ"):
        dlmp.run_realtime(result, other)


def test_a_workbook_gives_curves_and_names_a_wrong_cell(tmp_path):
    net = street(2)
    (tmp_path / "sgen.csv").write_text(
        'name,sn [kVA],volt_var_curve,volt_watt_curve\nroof 2,50,"1.03 0; 1.07 -0.44",IEEE 1547\n'
    )
    battery = "bus,max_p [kW],max_e [kWh],max_s [kVA],volt_watt_curve\n1,5,10,6,{}\n"
    (tmp_path / "battery.csv").write_text(battery.format("253 1"))
    with pytest.raises(dlmp.InputError, match=r"row 2, column .*volt_watt_curve.*not in pu"):
        dlmp.load_market(net, tmp_path)
    (tmp_path / "battery.csv").write_text(battery.format("IEEE 1547"))
    dlmp.load_market(net, tmp_path)
    found, rating = curves_of(net)
    assert (found, rating[1]) == ([None, Curves(VOLT_VAR, VOLT_WATT)], 0.05)
    assert curves_of(net, "storage")[0] == [Curves(volt_watt=VOLT_WATT)]
    assert net.dlmp_format.at[0, "version"] == 3


def test_the_command_line_gives_a_code_to_every_rated_sgen(tmp_path):
    net, path = street(2), str(tmp_path / "net.json")
    net.sgen.loc[0, "sn_mva"] = np.nan
    pp.to_json(net, path)

    def built(code):
        return build_net(build_parser().parse_args(["check", path, "--inverter-curves", code]))

    with pytest.warns(dlmp.MarketWarning, match="sn_mva, index 0: is missing"):
        unrated, rated = curves_of(built("ieee1547"))[0]
    assert (unrated, rated.volt_watt, len(rated.volt_var)) == (None, VOLT_WATT, 4)
    with pytest.raises(dlmp.InputError, match="'G99' is no known grid code"):
        built("G99")
