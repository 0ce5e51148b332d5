"""`pp-dlmp example`: a village feeder and its day, or a depot, as files to edit."""

import os
import shlex
import subprocess
from argparse import Namespace
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd

from .._errors import InputError
from .._inputs.grid.set_limits import set_limits
from .._participants.battery import create_battery
from .._types import Net
from .._workbook.template import workbook_with
from .example_depot import depot_rows
from .example_street import street_rows
from .folder import move_all, staging

_PRICES = (
    82.5, 78.1, 75.4, 74.9, 77.3, 88.6, 112.4, 131.8, 118.2, 92.7, 68.3, 49.5,
    38.2, 35.6, 44.8, 63.1, 89.4, 124.7, 158.3, 171.6, 149.2, 118.9, 99.5, 87.2,
)  # fmt: skip
_FLEET = """\
name,arrival,departure,arrival_e_kwh,departure_e_kwh,min_e_kwh,max_e_kwh,max_p_kw
van 1,17:00,07:00,12.5,50,5,60,11
van 2,18:30,06:00,20,55,5,60,11
commuter,08:00,16:00,18,35.5,8,45,7.4
"""
_FLEET_BUS = 3
_MARKET, _DEPOT = "market.xlsx", "depot.xlsx"


def execute(args: Namespace) -> None:
    folder = args.folder
    if args.depot:
        contents = {_DEPOT: workbook_with(depot_rows(_PRICES))}
    else:
        contents = {name: text.encode() for name, text in _texts().items()}
        contents[_MARKET] = workbook_with(street_rows(_PRICES))
    with staging(folder) as stage:
        if taken := [name for name in contents if os.path.lexists(folder / name)]:
            raise InputError(f"{folder} already has {', '.join(taken)}. Give another folder.")
        for name, content in contents.items():
            (stage / name).write_bytes(content)
        move_all([(stage / name, folder / name) for name in contents])
    print(f"Wrote {', '.join(contents)} to {folder}.")
    if str(folder).startswith("-"):  # would read as an option
        folder = folder.absolute()
    if args.depot:
        print("\nPlan the vans' charging, and work out the bill:\n")
        print(_command(folder, _DEPOT, "--format", "xlsx"))
        return
    by_files = (
        *("--prices", folder / "prices.csv"),
        *("--profile", f"load.p_mw={folder / 'loads.csv'}"),
        *("--profile", f"sgen.max_p_mw={folder / 'pv.csv'}"),
        *("--fleet", folder / "fleet.csv", "--fleet-bus", _FLEET_BUS),
    )
    print("\nClear the workbook's street, with heat pumps, wallboxes and a shared meter:\n")
    print(_command(folder, "net.json", "--market", folder / _MARKET))
    print("\nOr clear a day from the CSV files:\n")
    print(_command(folder, "net.json", *by_files))


def _command(folder: Path, net: str, *options: object) -> str:
    words = ["pp-dlmp", "run", folder / net, *options, "--out", folder / "results"]
    join = subprocess.list2cmdline if os.name == "nt" else shlex.join
    return join([str(word) for word in words])


def _texts() -> dict[str, str]:
    times = pd.date_range("2025-06-18", periods=24, freq="h", name="time")
    hour = np.arange(24)

    def peak(at: float, hours: float) -> np.ndarray:
        return np.exp(-(((hour - at) / hours) ** 2))

    def table(columns: dict[str, object], spelling: str = "%H:%M") -> str:
        frame = pd.DataFrame(columns, times).round(1)
        return frame.to_csv(date_format=spelling, lineterminator="\n")

    loads = {
        "homes [kW]": 25 + 20 * peak(7, 2) + 50 * peak(19, 3),
        "bakery [kW]": 6 + 35 * peak(5, 3),
        "workshop [kW]": 4 + 30 * peak(12, 4),
    }
    return {
        "net.json": pp.to_json(_village()),
        "prices.csv": table({"price [EUR/MWh]": _PRICES}, "%Y-%m-%d %H:%M"),
        # With no dates, the profiles go with any day's prices.
        "loads.csv": table(loads),
        "pv.csv": table({"roof PV [kW]": 120 * peak(13, 3)}),
        "fleet.csv": _FLEET,
    }


def _village() -> Net:
    net = pp.create_empty_network("village")
    upstream = pp.create_bus(net, 20.0, name="upstream")
    buses = [pp.create_bus(net, 0.4, name=n) for n in ("substation", "square", "depot", "farm")]
    pp.create_ext_grid(net, upstream)
    pp.create_transformer(net, upstream, buses[0], "0.25 MVA 20/0.4 kV")
    pp.create_lines(net, buses[:-1], buses[1:], 0.12, "NAYY 4x150 SE")
    for bus, name, p_mw in zip(
        buses[1:], ("homes", "bakery", "workshop"), (0.05, 0.02, 0.02), strict=True
    ):
        pp.create_load(net, bus, p_mw, q_mvar=0.2 * p_mw, name=name)
    limits = {"min_p_mw": 0.0, "max_p_mw": 0.12, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    pp.create_sgen(net, buses[-1], 0.0, name="roof PV", controllable=True, **limits)
    create_battery(net, buses[1], max_p_mw=0.03, max_e_mwh=0.06, name="battery")
    set_limits(net)
    return net
