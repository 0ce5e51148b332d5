"""kWh a step become MW in a column of power, and stay MWh in one of energy."""

import json
import pickle

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_dlmp as dlmp
from pp_dlmp._inputs.series.profiles import prepare_values, stored_profiles
from pp_dlmp._inputs.tables.findings import Findings

QUARTERS = pd.date_range("2025-06-18", periods=4, freq="15min")
MW = [0.004, 0.008, 0.012, 0.016]


@pytest.fixture(scope="module")
def net():
    net = pp.create_empty_network()
    bus = pp.create_bus(net, 0.4)
    pp.create_loads(net, [bus, bus], 0, name=["home", "shop"])
    pp.create_storage(net, bus, 0, 1, name="home")
    dlmp.set_horizon(net, QUARTERS)
    return net


@pytest.fixture
def read(tmp_path, net):
    def read(times=QUARTERS, header="time,home [kWh],shop [kW]"):
        path = tmp_path / "meter.csv"
        path.write_text("\n".join([header, *(f"{t},{n},{n}" for n, t in enumerate(times, 1))]))
        return dlmp.read_profiles(path, net.load)

    return read


def stored(net, values, table="load", column="p_mw"):
    dlmp.set_profile(net, table, column, values)
    return stored_profiles(net, len(QUARTERS), Findings())[table, column].to_dict("list")


@pytest.mark.parametrize("times", [QUARTERS, QUARTERS.strftime("%H:%M"), range(4)])
def test_only_energy_for_a_column_of_power_is_converted(net, read, times):
    meter = read(times)
    as_read = [0.001, 0.002, 0.003, 0.004]
    assert stored(net, meter) == {0: MW, 1: as_read}
    assert stored(net, meter[[0]], "storage", "max_e_mwh") == {0: as_read}
    assert list(meter[0]) == as_read


def test_the_files_own_step_counts(net, read):
    halves = read(pd.date_range("2025-06-18", periods=2, freq="30min"))
    assert stored(net, halves)[0] == [0.002, 0.002, 0.004, 0.004]


@pytest.mark.parametrize(
    "handle",
    [
        lambda meter: meter.iloc[:4],
        lambda meter: meter.iloc[:4].reset_index(drop=True),
        lambda meter: meter.tz_localize("Europe/Berlin"),
        lambda meter: {0: meter[0]},
        lambda meter: pickle.loads(pickle.dumps(meter)),
        lambda meter: meter[[0]] * 4,
        lambda meter: meter.iloc[:4, :1] / 0.25,
    ],
)
def test_energy_is_converted_once_however_it_is_handed_on(net, read, handle):
    meter = read(pd.date_range("2025-06-18", periods=8, freq="15min"))
    np.testing.assert_allclose(stored(net, handle(meter))[0], MW)


def test_energy_for_another_element_or_argument(net, read):
    meter = read(header="time,home [kWh],shop [MW]")
    assert stored(net, meter[[0]].rename(columns={0: 1}))[1] == MW
    assert list(prepare_values(net, "load", {"max_p_mw": meter[0]})["max_p_mw"]) == MW
    assert json.loads(json.dumps(meter.attrs))["step_hours"] == 0.25


def test_changed_energy_is_taken_as_power_with_a_warning(net, read):
    with pytest.warns(dlmp.MarketWarning, match="load.p_mw: column 0 was read as MWh"):
        assert stored(net, read() * 2)[0] == [0.002, 0.004, 0.006, 0.008]


def test_energy_from_a_second_file_is_not_taken_as_power_in_silence(net, read):
    other = read(header="time,home [kWh],shop [MWh]")[[1]]
    with pytest.warns(dlmp.MarketWarning, match="column 1 was read as MWh"):
        meters = pd.concat([read(header="time,home [kWh],shop [kWh]")[[0]], other], axis=1)
        assert stored(net, meters)[0] == MW
