"""Fleets in steps, clock times and date-times."""

import datetime as dt

import openpyxl
import pandas as pd
import pytest

from pp_dlmp._errors import InputError
from pp_dlmp._inputs.files.fleet_file import read_fleet

AMOUNTS = "arrival_e_kwh,departure_e_kwh,min_e_kwh,max_e_kwh,max_p_kw"
FLEET = pd.DataFrame(
    {
        "arrival_step": [18],
        "departure_step": [7],
        "arrival_e_mwh": [0.0125],
        "departure_e_mwh": [0.04],
        "min_e_mwh": [0.005],
        "max_e_mwh": [0.06],
        "max_p_mw": [0.011],
    }
)


def hours(start, count, zone="Europe/Berlin"):
    return pd.date_range(start, periods=count, freq="h", tz=zone)


@pytest.fixture
def read(tmp_path):
    def read(text, *horizon, **options):
        path = tmp_path / "fleet.csv"
        path.write_text(text, encoding="utf-8")
        return read_fleet(path, *horizon, **options)

    return read


@pytest.fixture
def stay(read):
    def stay(times, *horizon, header="arrival,departure", **options):
        fleet = read(f"{header},{AMOUNTS}\n{times},10,40,5,60,11", *horizon, **options)
        return fleet.arrival_step.item(), fleet.departure_step.item()

    return stay


def test_own_columns_come_back_unchanged(read):
    pd.testing.assert_frame_equal(read(FLEET.to_csv()), FLEET, check_exact=True)


def test_clock_times_kilowatts_and_names(read):
    fleet = read(
        "Depot\n\nVehicle;Arrival time;Departure time;Arrival energy (kWh);Departure [kWh];"
        "Min E kWh;Capacity [kWh];max_p [kW];Colour\n007;17:10;7:45 AM;12,5;40;5;60;11;red"
    )
    pd.testing.assert_frame_equal(fleet, FLEET.assign(name="007"), check_exact=True)


def test_excel_time_cells(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["arrival", "departure", *AMOUNTS.split(",")])
    book.active.append([dt.time(17, 10), dt.time(7), 12.5, 40, 5, 60, 11])
    book.active.append([dt.time(0), dt.timedelta(hours=24), 12.5, 40, 5, 60, 11])
    book.save(tmp_path / "fleet.xlsx")
    fleet = read_fleet(tmp_path / "fleet.xlsx")
    pd.testing.assert_frame_equal(fleet.iloc[:1], FLEET)
    assert list(fleet.iloc[1, :2]) == [0, 24]


@pytest.mark.parametrize(
    ("times", "horizon", "steps"),
    [
        ("08:00,17:00", [], (8, 17)),
        ("8,17", [], (8, 17)),
        ("08:01,16:59", [], (9, 16)),
        ("08:01,16:59", [96, 0.25], (33, 67)),
        ("08:20,09:00", [72, 1 / 3], (25, 27)),
        ("18:00,00:00", [], (18, 24)),
        ("18:00,00:30", [], (18, 24)),
        ("00:00,24:00", [], (0, 24)),
        ("23:30,07:00", [], (0, 7)),
        ("08:40,08:20", [], (9, 8)),
        ("18:00,07:00", [hours("2025-03-30", 23)], (17, 6)),
        ("18:00,07:00", [hours("2025-10-26", 25)], (19, 8)),
        ("02:30,24:00", [hours("2025-03-30", 23)], (2, 23)),
        ("02:00,24:00", [hours("2025-10-26", 25)], (2, 25)),
        ("18:00,07:00", [hours("2025-01-14 12:00", 24, None)], (6, 19)),
        ("2025-01-14 18:00,2025-01-15 07:00", [], (18, 7)),
        ("2025-01-14 18:00,2025-01-15 07:00", [48], (18, 31)),
        ("2025-01-14 18:00,2025-01-15 07:00", [hours("2025-01-15", 24)], (18, 7)),
        ("2025-10-26 18:00,2025-10-27 07:00", [hours("2025-10-26", 25)], (19, 8)),
        ("2025-10-25 18:00,2025-10-26 07:00", [hours("2025-10-25", 49)], (18, 32)),
        ("2025-01-14T07:00Z,2025-01-14T16:00Z", [hours("2025-01-14", 24)], (8, 17)),
        ("2025-01-14 08:00-05:00,2025-01-14 12:00-05:00", [hours("2025-01-14", 24)], (14, 18)),
        ("01/02/2025 18:00,02/02/2025 07:00", [48], (18, 31)),
        ("12/01/2025 18:00,13/01/2025 07:00", [48], (18, 31)),
    ],
)
def test_times_to_steps(stay, times, horizon, steps):
    assert stay(times, *horizon) == steps


def test_other_headers_for_times(stay):
    assert stay("7.5,17", 48, 0.5, header="arrival_hour,departure [h]") == (15, 34)
    assert stay("2025-01-14,18:00,07:00", 48, header="date,arrival,departure") == (18, 31)
    header = "arrival date,arrival time,departure date,departure time"
    assert stay("14.01.2025,06:00,15.01.2025,07:00", 48, header=header) == (6, 31)


def test_local_clock_times_on_a_utc_horizon(stay):
    horizon = hours("2025-01-14", 24).tz_convert("UTC")
    assert stay("08:00,17:00", horizon, timezone="Europe/Berlin") == (8, 17)
    assert stay("08:00,17:00", horizon) == (9, 18)


@pytest.mark.parametrize(
    ("times", "horizon", "message"),
    [
        ("08:10,08:50", [], "without a whole step"),
        ("08:10,09:50", [], "without a whole step"),
        ("08:00,08:00", [], "without a whole step"),
        ("00:00,00:00", [], "without a whole step"),
        ("23:30,00:30", [], "without a whole step"),
        ("08:00,17:00", [12], "outside the horizon"),
        ("08:00,17:00", [48], "several days"),
        ("8,17", [96, 0.25], "a step or an hour"),
        ("7.30,17", [], "a step or an hour"),
        ("08:00,", [], "not a date or time"),
        ("2025-01-14,2025-01-15", [48], "no time of day"),
        ("2025-01-14 08:00,2025-01-15 09:00", [], "outside the horizon"),
        ("2025-01-16 08:00,2025-01-16 09:00", [hours("2025-01-14", 24)], "outside the horizon"),
    ],
)
def test_refused_stays(stay, times, horizon, message):
    with pytest.raises(InputError, match=f"fleet.csv, row 2: .*{message}"):
        stay(times, *horizon)


@pytest.mark.parametrize("steps", ["3,25", "-1,5", "2.5,5", "5,5"])
def test_refused_steps(stay, steps):
    with pytest.raises(InputError, match="row 2: .* step"):
        stay(steps, header="arrival_step,departure_step")


def test_columns_need_a_unit_and_come_once(read):
    with pytest.raises(InputError, match="row 1: no column gives max_p_mw .*unit"):
        read(FLEET.rename(columns={"max_p_mw": "max_p"}).to_csv())
    with pytest.raises(InputError, match="'max_p_mw' and 'max_p_kw' both give"):
        read(FLEET.assign(max_p_kw=11).to_csv())


@pytest.mark.parametrize("horizon", [[0], ["24"], [24, 0], [hours("2025-01-14", 3)[::-1]]])
def test_wrong_horizon(stay, horizon):
    with pytest.raises(InputError, match="must be a positive"):
        stay("08:00,17:00", *horizon)
