"""Profiles headed by element names or indices."""

import pandas as pd
import pytest

from pp_dlmp._errors import InputError, MarketWarning
from pp_dlmp._inputs.files.profile_file import read_profiles

LOADS = pd.DataFrame({"name": ["Bäckerei", "pump 5 kW", None, "twin", "twin"]}, [0, 1, 7, 8, 9])
NUMBERED = pd.DataFrame({"name": [1, 2, 3]})


@pytest.fixture
def read(tmp_path):
    def read(text, elements=LOADS, **options):
        path = tmp_path / "loads.csv"
        path.write_text(text, encoding="utf-8")
        return read_profiles(path, elements, **options)

    return read


@pytest.mark.parametrize(
    "text",
    [
        "Bäckerei,7\n0.5,1\n0.25,2",
        "0,7\n0.5,1\n0.25,2",
        "7,Bäckerei\n1,0.5\n2,0.25",
        "Loads\n\n0,7\n0.5,1\n0.25,2",
        ",0,7\n0,0.5,1\n1,0.25,2",
        "Step; BÄCKEREI ;index 7\n1;0,5;1\n2;0,25;2",
        "time,bäckerei [kW],7 (Mvar)\n00:00,500,1\n00:15,250,2",
        "Bäckerei kWh,7_kvar\n500,1000\n250,2000",
        "0 [kW],7 [W]\n500,1e6\n250,2e6",
        "step,0,7\n,kW,MW\n0,500,1\n1,250,2",
        "Loads in kW\nstep,0,7\n0,500,1000\n1,250,2000",
    ],
)
def test_names_indices_and_units(read, text):
    expected = pd.DataFrame({0: [0.5, 0.25], 7: [1.0, 2.0]})
    pd.testing.assert_frame_equal(read(text).sort_index(axis=1), expected)


def test_a_name_may_end_like_a_unit(read):
    assert read("pump 5 kW\n3").to_dict("list") == {1: [3]}
    assert read("pump 5 kW [kW]\n3").to_dict("list") == {1: [0.003]}


def test_numbers_as_names(read):
    assert list(read("1,2,3\n5,5,5", NUMBERED)) == [0, 1, 2]
    assert list(read("0,1,2\n5,5,5", NUMBERED)) == [0, 1, 2]
    assert list(read("name 1,index 1\n5,5", NUMBERED)) == [0, 1]
    assert list(read("1,2\n5,5", NUMBERED - 1)) == [1, 2]
    with pytest.raises(InputError, match=r"'1' could mean .*\[0, 1\]"):
        read("1,2\n5,5", NUMBERED)


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_day_of_what_pandas_wrote(tmp_path, suffix):
    hours = pd.date_range("2025-01-14", periods=48, freq="h")
    written = pd.DataFrame({0: range(48), 7: 0.125}, hours, dtype=float)
    written.iloc[3, 0] = None
    path = tmp_path / f"loads{suffix}"
    written.to_csv(path) if suffix == ".csv" else written.to_excel(path)
    profiles = read_profiles(path, LOADS, day="2025-01-15")
    pd.testing.assert_frame_equal(profiles, written.iloc[24:], check_freq=False)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Backerei\n1", "row 1: .*'Backerei' is no element.*'bäckerei'"),
        ("shop,mill\n0,1\n0.5,1", "row 1: .*'shop' is no element"),
        ("twin\n1", r"row 1: .*could mean .*\[8, 9\]"),
        ("Bäckerei,0\n1,2", "row 1: .*second column for element 0"),
        ("7,7\n1,2", "row 1: .*second column for element 7"),
        ("step\n0\n1", "no column is an element"),
        ("00:00,1\n01:00,2", "row 1: .*no header"),
        ("0,7\n1,\n1,2", "row 2: .* is a gap"),
        ("Bäckerei,pump 5 kW\n1,\n1,2\n1,2", "row 2: .* is a gap"),
        ("Bäckerei,pump 5 kW\n,\n1,2", "row 2: the row is empty"),
        ("0,7\n", "no values follow"),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(InputError, match=f"loads.csv.*{message}"):
        read(text)


def test_a_column_of_remarks_is_passed_over(read):
    assert read("7,Remarks\n1,checked\n2,").to_dict("list") == {7: [1, 2]}
    with pytest.raises(InputError, match="is not a number"):
        read("7,Bäckerei\n1,closed\n2,closed")


def test_cells_may_repeat_the_unit_of_their_header(read):
    assert read("step;7 [kW]\n0;1,5 kW\n1;2kw\n2;3")[7].tolist() == [0.0015, 0.002, 0.003]
    with pytest.raises(InputError, match="'2 MW' .* is not a number"):
        read("step,7 [kW]\n0,1\n1,2 MW")


def test_a_meters_running_total_is_not_taken_for_energy_in_silence(tmp_path):
    rows = "".join(f"{hour},{4200 + hour * hour / 10}\n" for hour in range(24))
    (file := tmp_path / "meter.csv").write_text(f"hour,house [kWh]\n{rows}")
    with pytest.warns(MarketWarning, match="running total"):
        read_profiles(file, pd.DataFrame({"name": ["house"]}))
