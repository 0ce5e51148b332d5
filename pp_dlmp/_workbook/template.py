"""Writing a workbook to fill in, with every sheet, and with units and help in it."""

import io
import math
from typing import Any

import xlsxwriter

from .._inputs.tables.reader import Column
from .headers import header_of
from .layouts import FLAG, SERIES, STAYS, layouts

_HELP = (
    "This workbook describes a market, on a pandapower net or behind one grid connection.",
    "Clear it on a net with: pp-dlmp run net.json --market FILE.xlsx --format xlsx",
    "Without a net, leave the column bus empty and use: pp-dlmp run FILE.xlsx --format xlsx",
    "The sheet ext_grid has the connection's price, its limit max_p and its peak charge.",
    "Each sheet is a kind of participant, and each row is one of them. Sheets may stay empty.",
    "A row changes the net's element of that name. If there is none, it adds one at its bus.",
    "The row above each header says what the column means. An empty cell keeps the default.",
    "You may change a header's unit, as from [kW] to [MW], or from [money/MWh] to [ct/kWh].",
    f"For a value that varies, write a header from the sheet {SERIES} in place of the number.",
    f"The sheet {STAYS} has the vehicles of the fleets in the sheet ev_aggregator.",
    "A sheet or column whose name begins with # is passed over, as is a row that begins with '# '.",
)
_PURPOSES = {
    SERIES: "Values that vary. Give times of day, or dates and times, and a unit in each header.",
    STAYS: "Charging sessions. The column fleet has a name from the sheet ev_aggregator.",
}
Rows = list[dict[str, Any]]


def workbook_with(rows: dict[str, Rows]) -> bytes:
    """`rows` has by sheet the cells under their headers. Sheets with rows come first."""
    content = io.BytesIO()
    book = xlsxwriter.Workbook(content, {"in_memory": True, "strings_to_formulas": False})
    note = book.add_format({"font_color": "#666666", "text_wrap": True, "valign": "top"})
    bold = book.add_format({"bold": True, "bottom": 1, "bg_color": "#DDEBF7"})
    book.add_worksheet("help").write_column(0, 0, _HELP)
    known = layouts()
    for name in dict.fromkeys([*rows, *known]):
        sheet, given_rows = book.add_worksheet(name), rows.get(name, [])
        if name in known:
            sheet.write(0, 0, known[name].purpose)
            helps = {header_of(column): _help(column) for column in known[name].columns}
            used = [header for header in helps if any(header in row for row in given_rows)]
            headers = list(dict.fromkeys([*used, *helps]))
            sheet.write_row(1, 0, [helps[header] for header in headers], note)
            sheet.set_row(1, 78)
        else:
            sheet.write(0, 0, _PURPOSES[name])
            headers = list(given_rows[0])
        sheet.write_row(2, 0, headers, bold)
        for number, row in enumerate(given_rows, start=3):
            sheet.write_row(number, 0, [row.get(header) for header in headers])
        for place, header in enumerate(headers):
            sheet.set_column(place, place, max(len(header) + 2, 18))
        sheet.freeze_panes(3, 1)
    book.close()
    return content.getvalue()


def _help(column: Column) -> str:
    default, text = column.default, f"{column.meaning}."
    if default is None:
        return f"{text} Required."
    if column.unit == FLAG:
        return f"{text} Yes or no."
    if math.isnan(default):
        return text
    return f"{text} If empty, {'no limit' if math.isinf(default) else f'{default:g}'}."
