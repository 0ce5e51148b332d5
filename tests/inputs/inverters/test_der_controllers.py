"""pandapower's DERController, against pandapower's own time series."""

import copy

import numpy as np
import pandas as pd
import pytest
from checks import assert_physical, quietly, series, warnings_of
from inverter_street import SN_MVA, SUN, street
from numpy.testing import assert_allclose
from pandapower.control import DERController
from pandapower.control.controller.DERController import PQVAreas, QModels
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

import pp_dlmp as dlmp
from pp_dlmp._inputs.tables.reader import Reader
from pp_dlmp._market.reading import read_market
from pp_dlmp._studies.fingerprint import inputs_digest

Q_OF_V = QModels.QModelQVCurve(
    {"vm_points_pu": (0, 0.93, 0.97, 1.03, 1.07), "q_points_pu": (0.4, 0.4, 0, 0, -0.4)}
)
COS_OF_P = QModels.QModelCosphiPCurve({"p_points_pu": (0, 0.5, 1), "cosphi_points": (1, 1, -0.9)})
SETTINGS = [
    {"q_model": Q_OF_V},
    {"q_model": Q_OF_V, "saturate_sn_mva": 0.038},
    {"q_model": Q_OF_V, "saturate_sn_mva": 0.041, "q_prio": False},
    {"q_model": COS_OF_P},
    {"q_model": COS_OF_P, "saturate_sn_mva": 0.04},
    {"q_model": COS_OF_P, "saturate_sn_mva": 0.042, "q_prio": False},
    {"q_model": QModels.QModelConstQ(-0.3), "saturate_sn_mva": 0.04},
    {"q_model": QModels.QModelCosphiP(-0.9), "pq_simultaneity_factor": 0.8},
    {"q_model": QModels.QModelCosphiPQ(0.95), "profile_scale": 1.3},
    {"q_model": QModels.QModelCosphiSn(-0.2)},
    {"saturate_sn_mva": 0.03},
    {},
]
CLOSE = {"atol": 4e-3 * SN_MVA}


def controlled(settings, sun=SUN, step_hours=1.0):
    net = street(len(settings), len(sun), step_hours)
    net.line["length_km"] *= (3 / len(settings)) ** 2
    for sgen, own in enumerate(settings):
        source = DFData(pd.DataFrame({"sun": sun * SN_MVA}))
        DERController(net, [sgen], data_source=source, p_profile="sun", **own)
    return net


def by_pandapower(net):
    net, columns = copy.deepcopy(net), [("res_sgen", "p_mw"), ("res_sgen", "q_mvar")]
    writer = OutputWriter(net, range(len(SUN)), None, log_variables=columns)
    quietly(run_timeseries, net, range(len(SUN)), verbose=False, numba=False)
    return np.array([writer.output[".".join(column)] for column in columns])


def powers(net):
    return np.array([series(net, "res_sgen", column) for column in ("p_mw", "q_mvar")])


def test_every_model_gives_what_run_timeseries_gives():
    net = controlled(SETTINGS)
    net.sgen.loc[0, "scaling"] = 0.5
    expected = by_pandapower(net)
    dlmp.run_market(net, run_control=True)
    assert expected[1, 1, :3].max() < -0.02 * SN_MVA
    assert_allclose(powers(net), expected, **CLOSE)
    assert not [column for column in net.sgen if "dlmp" in column]
    assert_physical(net, [1])


def test_one_controller_may_have_many_sgens_and_relative_profiles():
    net = street(2)
    net.sgen["sn_mva"] = [0.02, 0.04]
    source = DFData(pd.DataFrame({"P_roof 1": SUN, "P_roof 2": SUN[::-1] - 0.01}))
    options = {"data_source": source, "profile_from_name": True, "ts_absolute": False}
    DERController(net, [1, 0], q_model=QModels.QModelConstQ([0.1, -0.2]), **options)
    dlmp.run_market(net, run_control=True)
    p_mw = np.transpose([SUN * 0.02, (SUN[::-1] - 0.01).clip(0) * 0.04])
    assert_allclose(powers(net), [p_mw, [[-0.004, 0.004]] * 4], atol=1e-7)


def test_without_run_control_the_rows_keep_their_cells():
    net = controlled(SETTINGS[:1])
    notes = warnings_of(dlmp.run_market, net)
    assert "0 (DERController)" in notes
    assert "Pass run_control=True" in notes
    assert_allclose(powers(net)[..., 0], [[0.036] * 4, [0] * 4], atol=1e-9)
    assert set(dlmp.dispatched_net(net, 0).sgen) == set(net.sgen)


@pytest.mark.parametrize(
    ("settings", "problem"),
    [
        (
            {"q_model": QModels.QModelCosphiVCurve({"vm_points_pu": [1], "cosphi_points": [1]})},
            "its q_model QModelCosphiVCurve",
        ),
        ({"pqv_area": PQVAreas.PQAreaSTATCOM(-0.3, 0.3)}, "its pqv_area PQAreaSTATCOM"),
        ({"q_model": "QModelQVCurve"}, "saving the net kept only the name"),
        ({"q_model": Q_OF_V, "saturate_sn_mva": 0.01}, "more than saturate_sn_mva"),
    ],
)
def test_what_cannot_be_followed_is_refused_by_name(settings, problem):
    with pytest.raises(dlmp.InputError, match=f"controller, index 0: .*{problem}"):
        read_market(controlled([settings]), run_control=True)


def test_a_row_cannot_have_curves_as_well():
    net = controlled(SETTINGS[:1])
    dlmp.set_inverter_curves(net, "sgen", volt_watt="IEEE 1547")
    with pytest.raises(dlmp.InputError, match="sgen 0 has curves or another DERController"):
        read_market(net, run_control=True)


def test_windows_days_and_real_time_follow_the_controllers(tmp_path):
    settings = SETTINGS[1], SETTINGS[3]
    net = controlled(settings, step_hours=12.0)
    result = dlmp.run_market(whole := copy.deepcopy(net), run_control=True)
    study = dlmp.run_rolling(net, tmp_path, look_ahead_hours=0, run_control=True, progress=False)
    assert_allclose(study.get_series("res_sgen", "q_mvar"), powers(whole)[1], **CLOSE)
    second = list(dlmp.split_days(net))[1][1]
    dlmp.run_market(second, run_control=True)
    assert_allclose(powers(second), powers(whole)[:, 2:], **CLOSE)

    actual = controlled(settings, SUN * [1, 1, 0.5, 1], 12.0)
    realtime = dlmp.run_realtime(result, actual, progress=False)
    dlmp.run_market(actual, run_control=True)
    assert_allclose(realtime.get_series("res_sgen", "q_mvar"), powers(actual)[1], **CLOSE)
    with pytest.raises(dlmp.InputError, match="DERController cannot differ in real time"):
        dlmp.run_realtime(result, controlled(SETTINGS[:2], step_hours=12.0))


def test_the_settings_and_the_profile_count_in_a_fingerprint():
    nets = [controlled([own]) for own in (*SETTINGS[:4], {"q_model": QModels.QModelConstQ(0.1)})]
    nets += [
        controlled([{"q_model": QModels.QModelConstQ(0.2)}]),
        controlled(SETTINGS[:1], SUN / 2),
    ]
    digests = [
        inputs_digest(net, Reader(net).profiles, {"run_control": True}, 4)
        for net in [*nets, nets[0]]
    ]
    assert len(set(digests)) == len(nets)
