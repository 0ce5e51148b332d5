"""Loading a market from a workbook."""

import re
from collections import defaultdict
from collections.abc import Iterator
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import Any

import numpy as np
import pandas as pd

from .._errors import Advice, InfeasibleError, InputError, held_warnings, template_of, warn, worded
from .._inputs.files.file_size import MAX_FILE_MB
from .._inputs.files.file_table import FilePath
from .._inputs.files.fleet_columns import find_columns
from .._inputs.files.timeline import Day
from .._inputs.files.zones import Zone
from .._inputs.grid.switch_control import STATE, set_switch_control
from .._inputs.grid.tap_changers import POSITION, set_tap_control
from .._inputs.market import fleets
from .._inputs.market.currency import currency_in, set_currency
from .._inputs.series.alignment import align
from .._inputs.series.horizon import HOUR, Horizon, read_horizon, write_horizon
from .._inputs.series.horizon import TABLE as HORIZON_TABLE
from .._inputs.series.profiles import PLANNED, replace_values, store_profiles, write_column
from .._inputs.tables.cells import (
    check_format,
    element_tables,
    names_of,
    read_table,
    texts,
    working_copy,
)
from .._inputs.tables.findings import Finding, listing
from .._inputs.tables.replacement import mark_elements
from .._market.reading import read_market
from .._participants.fleet_base import Fleets
from .._types import Array, Net
from .bid_sheets import add_bidders, uses_in
from .entries import Entry, read_entries
from .fleet_sheets import FleetSheets, implied_fleet
from .headers import scale_of_header
from .investment_sheet import add_investment
from .layouts import (
    BIDS,
    CARBON,
    COSTS,
    HOSTING,
    INVESTMENTS,
    RESERVE,
    SERIES,
    SITES,
    SWITCHING,
    TAPS,
    Layout,
    layouts,
)
from .rows_to_net import Writer
from .series_sheets import SeriesSheets, Use
from .sheets import open_sheets
from .single_bus import add_single_bus

_ROOM = 1 + 1e-4  # a limit that is met exactly leaves the solvers no room


def load_market(
    net: Net,
    path: FilePath,
    *,
    day: Day | None = None,
    timezone: Zone | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    max_file_mb: float = MAX_FILE_MB,
) -> None:
    """Add to a net the market that an Excel workbook, or a folder of CSV files, describes.

    The workbook has a sheet for each kind of participant, and sheets for sites, taps, carbon tiers,
    vehicle stays and time series. `pp-dlmp example` writes one that explains its columns. A net
    with no horizon gets that of the first sheet of time series.

    Args:
        net: The pandapower net to change. On any error it stays as it was. An empty net gets one
            bus with an ext_grid, and the workbook's rows then need no bus.
        path: An .xlsx file, or a folder with one CSV file for each sheet.
        day: The one local calendar day to read, such as "2025-03-30". By default all are read.
        timezone: The time zone of the times, as for `read_prices`. By default the file's own.
        dayfirst: Whether 01/02/2025 is 1 February. By default the file's other dates decide.
        decimal: The decimal mark, "." or ",". By default it is detected.
        encoding: The code page of a text file that is neither Unicode nor Windows-1252.
        max_file_mb: The largest file to read, in MB. A workbook counts with its unpacked size.

    Raises:
        InputError: The workbook has a fault. The message names the sheet, the row and the column.

    Example:
        >>> load_market(net, "market.xlsx")  # doctest: +SKIP
    """
    check_format(net)
    copied = working_copy(net)
    book = MarketBook(copied, path, day, timezone, dayfirst, decimal, encoding, max_file_mb)
    if read_table(copied, HORIZON_TABLE) is None and (book.series or book.needs_a_day):
        write_horizon(copied, _horizon_of(next(iter(book.series.values()), None)))
    horizon = read_horizon(copied)
    # A horizon without dates begins at midnight, unless its series alone say otherwise.
    hours = {frame.attrs.get("first_hour") or 0 for frame in book.series.values()}
    start = pd.Timestamp(0) + HOUR * (
        hours.pop() if len(hours) == 1 and not book.needs_a_day else 0
    )
    book.finish([_fitted(*item, horizon, horizon.start or start) for item in book.series.items()])
    book.check()
    tables = ((name, item) for name, item in copied.items() if isinstance(item, pd.DataFrame))
    net.update({name: item for name, item in tables if not name.startswith(("res_", "_"))})


class MarketBook:
    """Puts the rows into a net at once. What needs the horizon waits for `finish`."""

    def __init__(
        self,
        net: Net,
        path: FilePath,
        day: Day | None = None,
        timezone: Zone | None = None,
        dayfirst: bool | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        max_file_mb: float = MAX_FILE_MB,
    ) -> None:
        reading: dict[str, Any] = {
            "decimal": decimal,
            "encoding": encoding,
            "max_file_mb": max_file_mb,
        }
        sheets = open_sheets(path, **reading)
        series, known = SeriesSheets(sheets.for_role(SERIES)), layouts()
        entries: dict[str, list[Entry]] = {}
        for name, layout in known.items():
            entries[name] = [
                entry
                for role_sheet in sheets.for_role(name)
                for entry in read_entries(role_sheet, layout, series, _names(net, layout, entries))
            ]
        if not len(net.bus) and not any(
            _is_fleet(e) for of_sheet in entries.values() for e in of_sheet
        ):
            entries["ev_aggregator"] = implied_fleet(sheets, known["ev_aggregator"])
        # A depot's plan without its vans is of no use, unless one day of a log is asked for.
        self._is_all_wanted = not len(net.bus) and day is None
        elements = [entry for name in known if known[name].kind for entry in entries[name]]
        self._fleets = FleetSheets(sheets, list(filter(_is_fleet, elements)), **reading)
        sheets.check_all_read(self._fleets.sheet_names)

        if not len(net.bus):
            add_single_bus(net, elements)
        self._writer = writer = Writer(net)
        self._clock = {"timezone": timezone, "dayfirst": dayfirst}
        writer.add_sites(entries[SITES])
        for name, layout in known.items():
            if layout.kind and entries[name]:
                writer.add_elements(layout, entries[name])
        for entry in entries[RESERVE]:
            writer.add_reserve(entry)
        for entry in entries[TAPS]:
            writer.add_control(entry, set_tap_control, POSITION)
        for entry in entries[SWITCHING]:
            writer.add_control(entry, set_switch_control, STATE)
        for entry in entries[INVESTMENTS]:
            add_investment(writer, entry)
        if entries[CARBON]:
            writer.add_carbon(entries[CARBON])
        for entry in entries["ext_grid"][:1]:
            price = entry.values.get("buy_price")
            header = series.header_of(price) if isinstance(price, Use) else ""
            set_currency(
                net, currency_in(header) or currency_in(" ".join(entry.table.headers.values()))
            )
        self._bids = entries[BIDS]
        uses = [*(use for _, use in writer.waiting.values()), *uses_in(self._bids)]
        self.hosting = _hosting_arguments(writer, entries[HOSTING])
        uses += [value for value in self.hosting.values() if isinstance(value, Use)]
        self._uses = list(dict.fromkeys(uses))
        self.series = series.read(self._uses, day, **self._clock)

    @property
    def needs_a_day(self) -> bool:
        """Say whether stays or bids name times, and so need a horizon even without series."""
        has_times = any({"time", "step"} & set(entry.values) for entry in self._bids)
        return has_times or any(map(_is_fleet, self._writer.origins.values()))

    def gives(self, table: str, column: str) -> list[int]:
        """Return the elements that have a value in this column from the workbook."""
        origins = self._writer.origins.items()
        return [
            index
            for (origin, index), entry in origins
            if origin == table and column in entry.values
        ]

    def finish(self, series: list[pd.DataFrame]) -> None:
        """Take the frames of `series`, with times by which they fit the net's horizon."""
        net, horizon = self._writer.net, read_horizon(self._writer.net)
        values: dict[Use, Array] = {}
        for source, frame in zip(self.series, series, strict=True):
            fitted = align(
                frame.set_axis(frame.columns.map(lambda _: None), axis=1), horizon, source, ""
            )
            if len(fitted) != horizon.steps:
                raise InputError(
                    f"{source}: has {len(fitted)} rows, but the horizon has {horizon.steps} "
                    "steps. Give one row for each step, or a column of times."
                )
            values |= {
                self._uses[number]: series for number, series in zip(frame, fitted.T, strict=True)
            }
        if isinstance(profile := self.hosting.get("profile"), Use):
            self.hosting["profile"] = values[profile]
        columns: dict[tuple[str, str], dict[int, Array]] = defaultdict(dict)
        for (table, index, column), (_, use) in self._writer.waiting.items():
            columns[table, column][index] = values[use]
        for (table, column), profiles in columns.items():
            write = store_profiles if column in PLANNED else write_column
            write(net, table, column, list(profiles), np.column_stack(list(profiles.values())))
        for table in dict.fromkeys(table for table, _ in self._writer.origins):
            mark_elements(net, table, [i for origin, i in self._writer.origins if origin == table])
        if any(map(_is_fleet, self._writer.origins.values())):
            self._write_fleets(horizon)
        add_bidders(self._writer, self._bids, values, **self._clock)

    def _write_fleets(self, horizon: Horizon) -> None:
        net = self._writer.net
        entries = {index: e for (_, index), e in self._writer.origins.items() if _is_fleet(e)}
        stays, owner = self._fleets.read(list(entries.values()), horizon, **self._clock)
        index = pd.Index(list(entries))
        has_stays = np.bincount(owner, minlength=len(index)) > 0
        if self._is_all_wanted and not has_stays.any() and self._fleets.missed:
            raise InputError(next(iter(self._fleets.missed.values())))
        for entry in (entries[storage] for storage in index[~has_stays]):
            lead = f"{entry.where('name')}: has no stay in the horizon, so it takes no part."
            warn(f"{lead} {self._fleets.missed.get(id(entry), '')}".rstrip())
        net.storage.loc[index[~has_stays], "in_service"] = False
        if has_stays.any():
            fleets.write_fleets(net, index, stays, owner)
            capacity = fleets.total_capacity_mwh(stays, owner, len(index))
            replace_values(net, "storage", "max_e_mwh", index[has_stays], capacity[has_stays])

    def check(self) -> None:
        """Raise for the faults that run_market would find in the workbook's own cells."""
        try:
            with held_warnings():
                read_market(self._writer.net)
        except InputError as error:
            rows = [] if error.findings is None else error.findings.itertuples(index=False)
            lines = [line for row in rows for line in self._in_own_terms(Finding(*row))]
            if lines:
                lead = f"The workbook has {len(lines)} problems:\n- " * (len(lines) > 1)
                raise InputError(lead + "\n- ".join(lines[:20]), error.findings) from None

    def reworded(self, error: InfeasibleError) -> str:
        """Say in the workbook's own cells, units and times what would let the market clear."""
        template = template_of(error.args[0])
        if any(map(_is_fleet, self._writer.origins.values())):
            cell = "an unmet_cost in the sheet ev_aggregator"
            template = template.replace("{unmet_cost_per_mwh}", cell)
        lines = template.split("\n")
        for start, changes in (
            () if error.findings is None else self._cells_to_change(error.findings)
        ):
            lines = [template_of(changes) if line.startswith(start) else line for line in lines]
        return Advice("\n".join(lines))

    def _cells_to_change(self, changes: pd.DataFrame) -> Iterator[tuple[str, str]]:
        """Yield how a line of the diagnosis starts, and the line to put in its place."""
        horizon = read_horizon(self._writer.net)
        for (table, column, element), rows in changes.groupby(["table", "column", "element"]):
            entry = self._writer.origins.get((table, element))
            if entry is None or not isinstance(entry.values.get(column), float):
                continue
            declared = next(known for known in entry.layout.columns if known.name == column)
            if scale := scale_of_header(entry.table.headers[entry.places[column]], declared):
                change = max(rows["change"], key=abs)
                value = (entry.values[column] + _ROOM * change) / scale.factor / 10**scale.exponent
                rounding = ROUND_CEILING if change > 0 else ROUND_FLOOR
                enough = Context(4, rounding).create_decimal(value).normalize()
                line = f"- {entry.where(column)}: {enough:f} would do."
                if (steps := rows["step"][rows["step"] >= 0].astype(int)).size:
                    first, last = horizon.clock(steps.min()), horizon.clock(steps.max() + 1)
                    line += f" The change is needed between {first} and {last}."
                yield f"- {table} {element} needs {column} ", line

    def _in_own_terms(self, finding: Finding) -> Iterator[str]:
        table, column, elements, problem, remedy = finding
        said = f"{problem.replace(' (NaN)', '')}. {worded(remedy, str)}."
        for (origin, index), entry in self._writer.origins.items():
            if table == "fleet" and problem.endswith(f"storage {index})") and _is_fleet(entry):
                stays = self._fleets.table_of(entry)
                place = find_columns(stays, True).get(column.removesuffix("_step"))
                label = repr(column) if place is None else stays.label(place)
                yield f"{stays.source}, row {listing(elements)}, column {label}: {_of_stays(said)}"
            elif table == origin and index in elements:
                name = next((name for name in COSTS if COSTS[name] == column), column)
                if name in entry.values or table != "ext_grid":
                    yield f"{entry.where(name or entry.layout.columns[0].name)}: {said}"


def _hosting_arguments(writer: Writer, entries: list[Entry]) -> dict[str, Any]:
    """Return the keywords of `find_hosting_capacity` that the rows give."""
    found: dict[str, Any] = {}
    for entry in entries:
        for name, value in entry.values.items():
            if name == "bus":
                found.setdefault("buses", []).append(writer.find(entry, name, "bus"))
            elif isinstance(value, Use) and name != "profile":
                raise entry.error(name, "cannot vary by step", "Give one value")
            elif found.setdefault(name, value) != value:
                raise entry.error(name, "differs from a row above", "Give it once")
    return found


def _names(net: Net, layout: Layout, entries: dict[str, list[Entry]]) -> list[str]:
    """Return the names of the net's elements of a sheet's table, or of the sites in use."""
    if layout.kind is not None:
        return list(names_of(net[layout.kind.table]))
    named = (entry.values.get("site", "") for of_sheet in entries.values() for entry in of_sheet)
    given = (name for _, rows in element_tables(net) for name in texts(rows, "site").unique())
    return [*named, *given] if layout.name == SITES else []


def _of_stays(message: str) -> str:
    """A sheet of stays has rows, kWh and a charger, and knows nothing of net.storage."""

    def in_kwh(found: re.Match[str]) -> str:
        return (
            f"row {found[1]} can reach {1e3 * float(found[2]):g} to {1e3 * float(found[3]):g} kWh"
        )

    message = re.sub(r"stay (\d+) can reach (\S+) to (\S+) MWh", in_kwh, message)
    message = re.sub(r" \(the fleet of storage \d+\)", "", message)
    return message.replace("raise max_p_mw", "raise the charger's power")


def _is_fleet(entry: Entry) -> bool:
    return entry.layout.kind is not None and issubclass(entry.layout.kind, Fleets)


def _horizon_of(frame: pd.DataFrame | None) -> Horizon:
    if frame is None:
        return Horizon(24)
    hours = frame.attrs.get("step_hours", 1.0)
    if not isinstance(frame.index, pd.DatetimeIndex):
        return Horizon(len(frame), hours)
    steps = round((frame.index[-1] - frame.index[0]) / HOUR / hours) + 1
    return Horizon(steps, hours, frame.index[0])


def _fitted(
    source: str, frame: pd.DataFrame, horizon: Horizon, start: pd.Timestamp
) -> pd.DataFrame:
    """Lay times of day on the horizon's own days, so that steps of another length can be fitted."""
    hours, first_hour = map(frame.attrs.get, ("step_hours", "first_hour"))
    if isinstance(frame.index, pd.DatetimeIndex) or hours is None:
        return frame
    if not np.isclose(len(frame) * hours, horizon.hours) or (
        first_hour is not None and not np.isclose(first_hour, start.hour + start.minute / 60)
    ):
        raise InputError(
            f"{source}: its {len(frame) * hours:g} h from hour {first_hour or 0:g} are not the "
            f"horizon's {horizon.hours:g} h from {start:%H:%M}. Give rows for the same time, or "
            "give them dates."
        )
    return frame.set_axis(pd.date_range(start, periods=len(frame), freq=(hours * HOUR).round("ms")))
