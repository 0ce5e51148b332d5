"""What the page shows, in order."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .. import plot
from .._inputs.net.tables import names_of
from .._participants.commitment import committable
from .._results.result import MarketResult
from .._results.settlement import OPERATOR, OPERATOR_COLUMNS
from .._studies.tariffs import TariffComparison
from ..plot._prices import parts_of
from .contents import Picture, Table, picture, table

_SUMS = ["energy_mwh", "payment", "cost", "emissions_t", "surplus"]


class Section(NamedTuple):
    title: str
    pictures: list[Picture]
    tables: list[Table]


def dearest(result: MarketResult) -> tuple[int, int]:
    """Return the bus and the step of the highest price."""
    lam_p = result.get_series("res_bus", "lam_p")
    step, place = divmod(int(np.nanargmax(lam_p.to_numpy())), lam_p.shape[1])
    return int(lam_p.columns[place]), step


def sections(result: MarketResult, comparison: TariffComparison | None) -> list[Section]:
    bus, step = dearest(result)
    check, limits = result.ac_check, result.binding_limits
    dispatch = (
        plot.power_balance, plot.supply, plot.availability,
        plot.flexible_loads, plot.storage_power, plot.state_of_charge,
    )  # fmt: skip
    contents: dict[str, list[Picture | Table | None]] = {
        "Prices": [
            picture(plot.price_map, result),
            picture(plot.prices, result),
            picture(plot.price_parts, result, bus),
            *(
                picture(plot.price_parts, result, bus, phase)
                for phase in result._market.grid.phase_nodes
            ),
            picture(plot.feeder, result, step),
            table("Prices per MWh and their mean parts, dearest bus first", _bus_prices(result)),
        ],
        "Dispatch": [
            *(picture(draw, result) for draw in dispatch),
            table("Totals by step", result.steps),
            table("Positions of taps and shunts, and units that are on", _settings(result)),
        ],
        "Settlement": [
            picture(plot.welfare, result),
            picture(plot.generator_profit, result),
            *_accounts(result.settlement),
        ],
        "Limits and carbon": [
            table("Binding limits, highest shadow price first", _by_size(limits, "shadow_price")),
            table("Carbon tiers", result.carbon.tiers),
        ],
        "AC check": [
            picture(plot.voltage_profile, result, step),
            picture(plot.convergence, result),
            table("Limits that the power flow finds broken", check.broken_limits),
            table("Where the relaxation fails", result.exactness._failures_at_hand()),
            table(
                "The market against the power flow, failed steps first",
                check.steps.sort_values("passed", kind="stable"),
            ),
        ],
    }
    if comparison is not None:
        contents["Tariffs"] = [
            picture(plot.tariffs, comparison),
            table("DLMP beside tariffs", comparison.table),
            table("Limits that a tariff breaks", comparison.broken_limits),
        ]
    return [
        Section(
            title,
            [block for block in blocks if isinstance(block, Picture)],
            [block for block in blocks if isinstance(block, Table)],
        )
        for title, blocks in contents.items()
    ]


def _bus_prices(result: MarketResult) -> pd.DataFrame:
    lam_p = result.get_series("res_bus", "lam_p")
    spread = {"min": lam_p.min(), "mean": lam_p.mean(), "max": lam_p.max()}
    for phase in result._market.grid.phase_nodes:
        spread[f"mean {phase}"] = result.get_series("res_bus_3ph", f"lam_p_{phase}").mean()
    parts = {
        part: result.get_series("res_bus", f"lam_p_{part}").mean() for part in parts_of(result)
    }
    buses = pd.DataFrame({"name": names_of(result._net.bus), **spread, **parts})
    return buses.rename_axis("bus").sort_values("mean", ascending=False, kind="stable")


def _settings(result: MarketResult) -> pd.DataFrame:
    columns = {
        f"{table} {index}": values
        for (table, index), values in result._market.taps.positions.items()
    }
    for units in (group for group in result._market.participants if group.has_choices):
        on = result.get_series(f"res_{units.table}", "on")[units.index[committable(units)]]
        columns |= {f"{units.table} {index} on": on[index].to_numpy() for index in on}
    return pd.DataFrame(columns, result.steps.index if columns else None)


def _accounts(settlement: pd.DataFrame) -> list[Table | None]:
    participants = settlement.drop(OPERATOR).filter(
        ["name", "kind", "bus", *_SUMS, "import_fee", "make_whole"]
    )
    return [
        table(
            "Accounts by kind; a negative payment is income, and a negative cost is utility",
            settlement.groupby("kind", sort=False)[_SUMS].sum(),
        ),
        table(
            "The operator's surplus",
            settlement.loc[[OPERATOR]].filter(
                [*OPERATOR_COLUMNS, "unbalance_rent", "peak_rent", "surplus"]
            ),
        ),
        table("Participants, largest payment first", _by_size(participants, "payment")),
    ]


def _by_size(frame: pd.DataFrame, column: str) -> pd.DataFrame:
    return frame.sort_values(column, key=abs, ascending=False, kind="stable")
