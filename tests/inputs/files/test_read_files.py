"""However a table was saved, it gives the same numbers or an error that says why not."""

import datetime as dt

import openpyxl
import pandas as pd
import pytest

from pp_dlmp._errors import InputError
from pp_dlmp._inputs.files.price_file import read_prices

CLEAN = """\
time,price €/MWh
2025-01-14 00:00,1234.5
2025-01-14 01:00,-7.25
2025-01-14 02:00,30
"""
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
HOURS = pd.date_range("2025-01-14", periods=3, freq="h")
PRICES = [1234.5, -7.25, 30.0]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "day.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_prices(path, **options)

    return read


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


SAVED = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "mac lines": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1234", "1.234"),
    "thousands spaces": GERMAN.replace("1234", "1\u202f234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "sep line": "sep=;\n" + GERMAN,
    "title": "Prices, as of today\n\n" + GERMAN,
    "metadata": "Source,exchange\nExported,2025-01-13\n" + CLEAN,
    "row of units": CLEAN.replace(" €/MWh", "\n,€/MWh"),
    "empty rows": CLEAN.replace("\n", "\n\n,\n"),
    "empty columns": "".join(f",{line.replace(',', ',,')},\n" for line in CLEAN.splitlines()),
    "spaces and case": CLEAN.upper().replace(",", " , "),
    "unicode minus": CLEAN.replace("-7", "−7"),
    "currency signs": CLEAN.replace("-7.25", "-€7.25").replace(",30", ",30 €"),
    "total and remark": CLEAN + "Total,1257.25\nSource: the exchange\n",
    "comment": CLEAN.replace("-7.25\n", "-7.25\n# checked\n"),
    "newest first": "\n".join(CLEAN.splitlines()[:1] + CLEAN.splitlines()[:0:-1]),
    "no header": CLEAN.split("\n", 1)[1],
}


@pytest.mark.parametrize("way", SAVED)
def test_ways_of_saving(read, way):
    assert read(SAVED[way]).to_dict() == dict(zip(HOURS, PRICES, strict=True))


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%dT%H:%M:%S",
        "%Y-%m-%d %H:%M:%S.000",
        "%Y/%m/%d %H:%M",
        "%d.%m.%Y %H:%M",
        "%d.%m.%y %H:%M Uhr",
        "%d/%m/%Y %H:%M",
        "%m/%d/%Y %I:%M %p",
        "%d-%b-%Y %H:%M",
        "%b %d, %Y %I %p",
        "%a, %d %B %Y %Hh%M",
        "%Y%m%d %H:%M",
        "%d.%m.%Y;%H:%M",
    ],
)
def test_date_spellings(read, spelling):
    header = "date;time;price" if ";" in spelling else "time;price"
    prices = read("\n".join([header, *(f"{hour:{spelling}};5" for hour in HOURS)]))
    assert list(prices.index) == list(HOURS)


def test_numbers_as_dates(read):
    assert list(read("time,price\n45671,1\n45671.04167,2\n").index) == list(HOURS[:2])
    unix = read("timestamp,price\n1736812800,1\n1736816400,2\n")
    assert list(unix.index) == list(HOURS[:2].tz_localize("UTC"))


def test_day_or_month_first(read):
    text = "time,price\n01/02/2025 22:00,1\n01/02/2025 23:00,2\n"
    with pytest.raises(InputError, match=r"day.csv, row 2: '01/02/2025 22:00'.*dayfirst="):
        read(text)
    assert read(text, dayfirst=True).index[0].month == 2
    assert read(text, dayfirst=False).index[0].month == 1
    assert read(text + "02/02/2025 00:00,3\n").index[0].month == 2
    assert read(text + "01/03/2025 00:00,3\n").index[0].month == 1


@pytest.mark.parametrize(
    ("text", "options", "first"),
    [
        ("step,price\n0,1.234\n1,2\n", {}, 1.234),
        ("step;price\n0;1,234\n1;2\n", {}, 1.234),
        ("step;price\n0;1.234\n1;2,5\n", {}, 1234),
        ("step;price\n0;1.234\n1;2.5\n", {}, 1.234),
        ("step;price\n0;1.234\n1;2\n", {"decimal": ","}, 1234),
        ("price\n1,5\n2\n3,25\n", {}, 1.5),
        ("price\n1,234.5\n2,345.5\n", {}, 1234.5),
        ("41,5\n37,25\n", {"decimal": ","}, 41.5),
    ],
)
def test_decimal_mark(read, text, options, first):
    assert read(text, **options).iloc[0] == first


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("time,price\n", "no rows of numbers"),
        (bytes(range(256)), "not a text file"),
        (b"PK\x03\x04 cut short", "not a readable workbook"),
        (b"\xd0\xcf\x11\xe0", "Save it as .xlsx"),
        ("час,цена\n0,1\n".encode("cp1251"), "row 1: .*encoding="),
        ("step;price\n0;1.234\n1;2\n", "row 2: '1.234' .*decimal="),
        ("41,5\n37,25\n", "decimal=','"),
        ("step,price\n0,41,5\n1,37,25\n", "row 2: '5' in column 3 has no header"),
        ('step,price,note\n0,1,"open\n1,2,\n', "row 2: a quotation mark"),
        (CLEAN.replace("1234.5", ""), "row 2: .* is a gap"),
        (CLEAN.replace(",30", ",n/a"), "row 4: 'n/a' .* is a gap"),
        (CLEAN.replace("-7.25", "7..2"), "row 3: .* is not a number"),
        (CLEAN.replace("-7.25", "1e999"), "row 3: .* is too large"),
        (CLEAN.replace("2025-01-14 00:00", ""), "row 2: .* is not a date or time"),
        (CLEAN.replace("2025-01-14 00:00", "soon"), "row 2: .* is not a date or time"),
        (CLEAN.replace("14 01:00", "34 01:00"), "row 3: .* is not a date or time"),
        ("tid;pris\n4. mai 2025 00:00;1\n4. mai 2025 02:00;2", "row 2: .* is not a date or time"),
        ("price\n1\n\n3\n", "row 3: the row is empty"),
        ("price\nn/a\n2\n3\n", "row 2: .* is a gap"),
        ("price\nabout 1\n2\n3\n", "row 2: 'about 1' may be the header"),
    ],
)
def test_refusals_name_file_row_and_cause(read, content, message):
    with pytest.raises(InputError, match=f"day.csv.*{message}"):
        read(content)


@pytest.mark.parametrize(
    "option", [{"encoding": "morse"}, {"decimal": ";"}, {"timezone": "Mars"}, {"day": "01/02/2025"}]
)
def test_wrong_options(read, option):
    with pytest.raises(InputError, match=next(iter(option.values()))):
        read(CLEAN, **option)


def test_named_code_page(read):
    assert list(read("цена\n1\n2\n".encode("cp1251"), column="Цена", encoding="cp1251")) == [1, 2]


def test_paths_that_are_no_files(tmp_path):
    with pytest.raises(InputError, match="folder"):
        read_prices(tmp_path)
    with pytest.raises(InputError, match="lost.csv: No such file"):
        read_prices(tmp_path / "lost.csv")


def test_excel_cells(tmp_path):
    drifted = HOURS - pd.Timedelta("3ms")
    stamps = [[None, *row] for row in zip(drifted, [1.234, "2,5", 3], strict=True)]
    apart = [[dt.date(2025, 1, 14), dt.time(hour), 1] for hour in range(3)]
    rows = [["Prices"], [], [None, "Time", "Price"], *stamps]
    prices = read_prices(workbook(tmp_path / "a.xlsx", notes=[["See the next sheet"]], data=rows))
    assert prices.to_dict() == dict(zip(HOURS, [1.234, 2.5, 3], strict=True))
    assert list(read_prices(workbook(tmp_path / "b.xlsx", data=apart)).index) == list(HOURS)


def test_choice_of_sheet(tmp_path):
    path = workbook(tmp_path / "a.xlsx", winter=[[1], [2]], summer=[[3], [4]])
    with pytest.raises(InputError, match="winter.*summer.*sheet="):
        read_prices(path)
    with pytest.raises(InputError, match="no sheet 'spring'"):
        read_prices(path, sheet="spring")
    assert list(read_prices(path, sheet="Summer")) == list(read_prices(path, sheet=2)) == [3, 4]
