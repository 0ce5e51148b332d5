"""Bidders and elastic loads from the command line."""

from argparse import Namespace
from typing import Any

import pandas as pd

from .._errors import InputError
from .._inputs.files.bid_file import read_bids
from .._inputs.files.profile_file import element_finder
from .._inputs.series.horizon import Horizon
from .._participants.bidder import create_bidder
from .._participants.elastic_load import set_elasticity
from .._types import Net
from .series_files import in_flags


def add_offers(net: Net, args: Namespace, horizon: Horizon, reading: dict[str, Any]) -> None:
    """The rows of a file with one bidder's name, bus and side are one bidder."""
    if args.elasticity is not None:
        set_elasticity(net, None, args.elasticity, args.reference_price)
    files = args.bids or []
    for flag, values in ("--bids-bus", args.bids_bus), ("--bids-side", args.bids_side):
        if values and len(values) not in (1, len(files)):
            raise InputError(f"Give {flag} once, or once for each --bids.")
    for at, file in enumerate(files):
        with in_flags(file):
            bids = read_bids(file, horizon.index, horizon.step_hours, **reading)
        defaults = {
            "bidder": [file.stem],
            "bus": args.bids_bus or [net.bus.index[0] if len(net.bus) == 1 else ""],
            "side": args.bids_side or ["buy"],
        }
        for column, values in defaults.items():
            default = values[at % len(values)]
            default = f"index {default}" if column == "bus" and default != "" else default
            cells = bids.pop(column) if column in bids else [None] * len(bids)
            bids[column] = [default if pd.isna(cell) else str(cell) for cell in cells]
        find = element_finder(net.bus)
        for (name, bus, side), blocks in bids.groupby(list(defaults), sort=False):
            if not bus:
                raise InputError(f"{file}: a bid has no bus. Give --bids-bus, or a column 'bus'.")
            if len(found := find(bus)) != 1:
                raise InputError(
                    f"{file}: {bus!r} does not name one bus. Give a name, or write 'index 3'."
                )
            create_bidder(net, found[0], blocks.drop(columns=list(defaults)), side, name=name)
