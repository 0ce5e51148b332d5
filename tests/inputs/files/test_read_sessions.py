"""Logs of charging sessions, in the layouts of public ones."""

import numpy as np
import pandas as pd
import pytest
from checks import copper_plate, series, warnings_of
from numpy.testing import assert_allclose

import pp_dlmp as dlmp

DAY = pd.date_range("2025-06-18", periods=24, freq="h")
# Each holds 12.5 kWh from 08:10 to 16:40.
LAYOUTS = [
    "arrival,departure,requested_energy (kWh),delivered_energy (kWh),estimated_departure\n"
    "2025-06-18 08:10:00-07:00,2025-06-18 16:40:00-07:00,15.0,12.5,2025-06-18 17:00:00-07:00",
    "session_ID;Start_plugin;Start_plugin_hour;End_plugout;End_plugout_hour;El_kWh;month_plugin\n"
    "1;18.06.2025 08:10;8;18.06.2025 16:40;16;12,5;Jun",
    "connectionTime,disconnectTime,doneChargingTime,kWhDelivered,kWhRequested,requestedDeparture\n"
    '"Wed, 18 Jun 2025 08:10:00 GMT","Wed, 18 Jun 2025 16:40:00 GMT",'
    '"Wed, 18 Jun 2025 11:00:00 GMT",12.5,20,"Wed, 18 Jun 2025 18:00:00 GMT"',
    "CP ID,Connector,Start Date,Start Time,End Date,End Time,Total kWh,Cost\n"
    "5,1,18/06/2025,08:10,18/06/2025,16:40,12.5,0",
    "Station Name,Start Date,Start Time Zone,End Date,End Time Zone,Charging Time (hh:mm:ss),"
    "Energy (kWh),GHG Savings (kg),Ended By\n"
    "Town hall,6/18/2025 8:10,PDT,6/18/2025 16:40,PDT,1:54:03,12.5,2.6,Plug Out at Vehicle",
    "Start_Date___Time,End_Date___Time,Total_Duration__hh_mm_ss_,Energy__kWh_\n"
    "6/18/2025 8:10,6/18/2025 16:40,8:30:00,12.5",
    "TransactionId,UTCTransactionStart,UTCTransactionStop,ConnectedTime,TotalEnergy [Wh]\n"
    "7,2025-06-18 08:10:00,2025-06-18 16:40:00,8.5,12500",
    "Plug in,Charging start,Charging end,Plug out,Energy (kWh),Price per kWh,Average power (kW)\n"
    "08:10,09:00,11:00,16:40,12.5,0.3,6.2",
    "Startzeit;Endzeit;Anfangszählerstand (kWh);Endzählerstand (kWh);Energie (kWh)\n"
    "2025-06-18 08:10:00;2025-06-18 16:40:00;1000;1012,5;12,5",
    "Début;Fin;Énergie (Wh);MaxPower [kW]\n18/06/2025 08:10;18/06/2025 16:40;12 500;",
]


def read(tmp_path, text, steps=24, **options):
    (file := tmp_path / "log.csv").write_text(text + "\n", "utf-8")
    return dlmp.read_fleet(file, steps, **({"charger_mw": 0.011} | options))


@pytest.mark.filterwarnings("ignore:.*its times are in UTC")
@pytest.mark.parametrize("text", LAYOUTS)
def test_a_layout_gives_the_session_as_it_happened(text, tmp_path):
    fleet = read(tmp_path, text).drop(columns="name", errors="ignore")
    expected = {"arrival_step": 9, "departure_step": 16, "early_share": 5 / 6, "late_share": 2 / 3}
    assert fleet.iloc[0].to_dict() == pytest.approx(
        expected | {"energy_mwh": 0.0125, "max_p_mw": 0.011}
    )


def test_each_step_offers_the_share_of_power_for_which_the_cable_was_in(tmp_path):
    rows = [
        "10:20,10:35",
        "10:50,11:10",
        "23:30,00:15",
        "00:00,24:00",
        "12:00,13:00",
        "05:40,05:20",
    ]
    fleet = read(tmp_path, "\n".join(["start,end,kWh", *(f"{row},0.5" for row in rows)]))
    minutes = [dlmp.fleet_envelope(fleet.iloc[[row]])["max_p_mw"] / 0.011 * 60 for row in range(6)]
    for own, expected in zip(
        minutes, [{10: 15}, {10: 10, 11: 10}, {0: 15, 23: 30}, None, {12: 60}], strict=False
    ):
        assert own[own > 0].to_dict() == pytest.approx(expected or dict.fromkeys(range(24), 60))
    assert_allclose(minutes[5], np.where(np.arange(24) == 5, 40, 60))
    net = copper_plate(np.arange(24))
    dlmp.create_ev_aggregator(net, 0, fleet.iloc[:1])
    dlmp.run_market(net)
    assert series(net, "res_storage", "p_mw")[10, 0] == pytest.approx(0.0005)


LOG = """start,end,energy [kWh]
2025-06-17 20:00,2025-06-18 06:00,10
2025-06-18 20:00,2025-06-19 06:00,20
2025-06-18 09:00,2025-06-18 09:00,0
2025-06-25 20:00,NA,NA"""


def test_a_long_log_gives_the_sessions_that_begin_in_the_horizon(tmp_path):
    assert "left out 2 sessions" in warnings_of(read, tmp_path, LOG, DAY)
    with pytest.warns(dlmp.MarketWarning):
        day, morning = read(tmp_path, LOG, DAY), read(tmp_path, LOG, DAY[:8])
    assert day.iloc[:, [0, 1, 4]].to_numpy().tolist() == [[20, 6, 0.02]]
    assert_allclose(morning.iloc[:, [0, 1, 4]], [[0, 6, 0.006]])


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("Datum,Start,Ende,kWh\n18.06.2025,08:00,09:00,5\n19.06.2025,08:00,09:00,5", "left out 1"),
        (LAYOUTS[2], "its times are in UTC"),
        ("start,end,kWhRequested,Energy\n08:00,09:00,9,5", "'kWhRequested' is taken as the energy"),
        ("start,end,kWh,bus\n08:00,09:00,9,5", "column 'bus' is not read"),
        ("start,end,kWh,Ladeleistung [kW]\n08:00,09:00,3,3.7", "gives every power"),
        ("session id,start,end,kWh\n7,08:00,09:00,3\n7,08:00,09:00,3", "row 3: repeats"),
    ],
)
def test_a_doubtful_reading_is_named(text, warning, tmp_path):
    assert warning in warnings_of(read, tmp_path, text, DAY)


def test_times_in_utc_land_on_the_local_day_when_the_clocks_change(tmp_path):
    day = pd.date_range("2025-10-26", periods=25, freq="h", tz="Europe/Berlin")
    text = "UTCStart,UTCStop,kWh\n2025-10-25 22:30,2025-10-26 06:00,5"
    assert read(tmp_path, text, day).iloc[0, :3].tolist() == [1, 8, 0.5]


@pytest.mark.filterwarnings("ignore::pp_dlmp.MarketWarning")
@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (LAYOUTS[0], {"charger_mw": None}, "no column gives max_p_mw.*charger_mw="),
        ("start,end,Energy\n08:00,09:00,5", {}, r"only one energy, headed like 'energy \[kWh"),
        (LOG, {"steps": DAY + pd.Timedelta("7D")}, "row 5: 'NA' in column 'end' is a gap"),
        (LOG, {"steps": DAY + pd.Timedelta("70D")}, "no session begins in the horizon"),
        ("start,end,kWh\n2025-06-18 09:00,2025-06-18 08:00,5", {}, "row 2.*before the session's"),
        ("start,end,kWh\n09:00,09:00,5", {}, "row 2.*no time for the session's energy"),
    ],
)
def test_a_flaw_is_named(text, options, message, tmp_path):
    with pytest.raises(dlmp.InputError, match=message):
        read(tmp_path, text, **options)
