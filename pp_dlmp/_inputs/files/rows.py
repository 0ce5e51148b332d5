"""From a CSV file or an Excel sheet to numbered rows of text."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path

from ..._errors import Advice, InputError
from .cells import PLAIN_NUMBER, is_value
from .decoding import decode
from .excel import read_workbook
from .file_size import MAX_FILE_MB, ZIP, read_bytes
from .packed_rows import Row, Rows

SAMPLE_ROWS = 200
_CHARACTERS_AT_ONCE = 1_000_000
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
# Commas come after tabs and semicolons because they also occur in numbers and dates.
_DELIMITERS = "\t;,|"
_ONE_COLUMN = "\x1f"
_NUMBER_WITH_COMMA = re.compile(r"\W*(\d+([. ]\d{3})*,\d+|[1-9]\d{0,2}(,\d{3})+\.\d+)\W*")


def read_rows(
    path: Path,
    decimal: str | None,
    encoding: str | None,
    sheet: str | int | None,
    max_file_mb: float = MAX_FILE_MB,
) -> tuple[Iterable[Row], str]:
    """The rows by their number in the file, and the decimal mark that its format implies."""
    source = str(path)
    data = read_bytes(path, max_file_mb)
    if data.startswith(_OLD_EXCEL):
        raise InputError(f"{source}: this is an .xls or encrypted file. Save it as .xlsx or CSV.")
    if data.startswith(ZIP):
        return _sheet_rows(data, source, sheet).items(), ""
    text = decode(data, source, encoding)
    del data
    if declared := re.match(r'"?sep=(.)"?.*', text, re.IGNORECASE):
        text, delimiter = text[declared.end() :], declared[1]
    else:
        delimiter = _find_delimiter(text, decimal)
    if delimiter == _ONE_COLUMN and _has_count_and_value(text):
        raise InputError(f"{source}: spaces part the columns. Use commas, semicolons or tabs.")
    implied = {",": ".", _ONE_COLUMN: ".", ";": ","}.get(delimiter, "")
    return _csv_rows(text, source, delimiter), implied


def _find_delimiter(text: str, decimal: str | None) -> str:
    # csv.Sniffer is misled by titles and by decimal commas.
    lines = [line[0].strip() for line in islice(re.finditer(r"\S.*", text), SAMPLE_ROWS)]
    unquoted = [re.sub(r'"[^"]*"', "_", line) for line in lines]
    counts = {mark: sum(mark in line for line in unquoted) for mark in _DELIMITERS}
    delimiter = next(mark for mark, count in counts.items() if 2 * count >= max(counts.values()))
    bare = [
        re.sub(r'"[^"]*"', lambda quoted: re.sub('["\t;,|]', "", quoted[0]), line) for line in lines
    ]
    for mark in _DELIMITERS:
        # Text may hold separators too, but they neither fit the header nor part the values.
        if all(fit(bare, mark) > fit(bare, delimiter) for fit in (_even_lines, _clean_values)):
            delimiter = mark
    if not counts[delimiter] or (delimiter == "," and _commas_are_in_numbers(unquoted, decimal)):
        return _ONE_COLUMN
    return delimiter


def _even_lines(lines: list[str], mark: str) -> int:
    """How many lines have the same number of these marks."""
    return max(Counter(line.count(mark) for line in lines if mark in line).values(), default=0)


def _clean_values(lines: list[str], mark: str) -> int:
    def is_clean(cell: str) -> bool:
        is_whole = is_value(cell) and not set(cell) & set(_DELIMITERS)
        return bool(PLAIN_NUMBER.fullmatch(cell) or _NUMBER_WITH_COMMA.fullmatch(cell) or is_whole)

    return sum(is_clean(cell.strip()) for line in lines for cell in line.split(mark)[:50])


def _has_count_and_value(text: str) -> bool:
    """Whether lines like '1 500' and '2 480' are a step and a value, not 1500 and 2480."""
    counts = [
        int(count) for count in re.findall(r"(?m)^ *(\d{1,5}) +[-+]?\d", text[:_CHARACTERS_AT_ONCE])
    ]
    return len(counts) > 2 and counts in (list(range(n, n + len(counts))) for n in (0, 1))


def _commas_are_in_numbers(lines: list[str], decimal: str | None) -> bool:
    """Whether lines like 45,3 are one column, as `decimal` or a header without commas says."""
    numbers = [bool(_NUMBER_WITH_COMMA.fullmatch(line)) for line in lines]
    if not any(numbers):
        return False
    first = numbers.index(True)
    if any("," in lines[row] and not numbers[row] for row in range(first, len(lines))):
        return False
    return decimal == "," or (first > 0 and "," not in lines[first - 1])


def _csv_rows(text: str, source: str, delimiter: str) -> Iterator[Row]:
    # The added empty line comes back as an empty row unless an open quote swallows it.
    lines = chain(chain.from_iterable(_lines(text)), [""])
    row = 1
    for line in lines:
        first = row
        if '"' in line or delimiter == " ":
            rest = (remaining + "\n" for remaining in chain([line], lines))
            reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=True)
            try:
                cells = list(map(str.strip, next(reader)))
            except csv.Error as error:
                remedy = "Check its quotation marks."
                raise InputError(f"{source}, row {row}: {error}. {remedy}") from None
            row += reader.line_num
        else:
            cells = _unquoted_cells(line, delimiter)
            row += 1
        yield first, cells
    if cells:
        raise InputError(f"{source}, row {first}: a quotation mark is left open. Close it.")


def _lines(text: str) -> Iterator[list[str]]:
    """The lines, some at a time, since all at once take several times the text's memory."""
    start = 0
    while (end := text.find("\n", start + _CHARACTERS_AT_ONCE)) >= 0:
        yield text[start:end].split("\n")
        start = end + 1
    yield text[start:].split("\n")


def _unquoted_cells(line: str, delimiter: str) -> list[str]:
    cells = line.split(delimiter) if line else []
    if len(cells) < 20 or not line.isascii():
        return list(map(str.strip, cells))
    # A long row's last space is mostly that in its time, and the cells beyond need no trimming.
    end = max(map(line.rfind, " \t\v\f".replace(delimiter, "")))
    spaced = line.count(delimiter, 0, end + 1) + 1
    cells[:spaced] = map(str.strip, cells[:spaced])
    return cells


def _sheet_rows(data: bytes, source: str, sheet: str | int | None) -> Rows:
    sheets = read_workbook(data, source)
    if sheet is None:
        sizes = {name: _count_values(sheet.rows) for name, sheet in sheets.items()}
        tables = [name for name, size in sizes.items() if size > 1]
        if len(tables) > 1:
            raise InputError(
                f"{source}: the sheets {tables!s:.800} all hold data. "
                + Advice("Pick one with {sheet=}.")
            )
        return sheets[max(sizes, key=sizes.__getitem__)].checked_rows() if sheets else {}
    for position, name in enumerate(sheets):
        if sheet == position or str(sheet).strip().casefold() == name.strip().casefold():
            return sheets[name].checked_rows()
    raise InputError(f"{source}: there is no sheet {sheet!r}. Pick one of {list(sheets)!s:.800}.")


def _count_values(rows: Rows) -> int:
    return sum(is_value(cell) for cells in list(rows.values())[:SAMPLE_ROWS] for cell in cells)
