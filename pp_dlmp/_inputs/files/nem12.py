"""Australia's meter format: a day in each row, below a record that names its meter and channel."""

from itertools import islice

from ..._errors import InputError
from .file_table import Sheet, Table
from .long_tables import Where
from .steps_across import DayRow, day_table

_CHANNEL, _DAY, _QUALITY = "200", "300", "400"
_LABELS = {"NMI": 1, "channel": 4, "unit": 7}
_MINUTES = 8
_NO_DATA = "N"


def nem12_table(sheet: Sheet, where: Where | None) -> Table | None:
    """None for any other file."""
    rows = {row: cells for row, cells in sheet.rows.items() if any(cells)}
    kinds = [cells[0] for cells in rows.values()]
    at = kinds.index(_CHANNEL) if _CHANNEL in kinds else 0
    if kinds[at : at + 2] != [_CHANNEL, _DAY] or not _step_count(list(rows.values())[at]):
        return None
    days: list[DayRow] = []
    for row, cells in islice(sheet.filled_rows(), at, None):
        if cells[0] == _CHANNEL:
            channel, count = cells, _step_count(cells)
        elif cells[0] == _DAY:
            quality = "".join(cells[2 + count : 3 + count])
            if not count or not quality[:1].isalpha() or not cells[1 + count][-1:].isdigit():
                raise InputError(
                    f"{sheet.source}, row {row}: the day lacks the values and the quality flag "
                    "that the interval length of its 200 record calls for. Correct either."
                )
            # Intervals without data are written as zeros.
            values = ["-"] * count if quality == _NO_DATA else cells[2 : 2 + count]
            days.append(DayRow(row, 2, [channel[at] for at in _LABELS.values()], cells[1], values))
        elif cells[0] == _QUALITY and cells[3:4] == [_NO_DATA]:
            values = days[-1].values
            first, last = (
                map(int, cells[1:3]) if all(map(str.isdecimal, cells[1:3])) else (1, count)
            )
            values[:] = [
                "-" if first <= n <= last else reading for n, reading in enumerate(values, 1)
            ]
    return day_table(sheet, ["NEM12"], None, list(_LABELS), days, where)


def _step_count(channel: list[str]) -> int:
    minutes = (
        channel[_MINUTES] if len(channel) > _MINUTES and channel[_MINUTES - 1].isalpha() else ""
    )
    return 24 * 60 // int(minutes) if minutes in ("5", "15", "30", "60") else 0
