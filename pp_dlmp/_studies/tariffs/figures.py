"""The figures of one net under each scheme, small enough to pass between processes."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._clearing.softening import CHANGE_COLUMNS
from ..._errors import InputError
from ..._inputs.market.currency import currency_of
from ..._inputs.tables.cells import SITE_TABLE, names_of
from ..._market.causes import missing_limits
from ..._results.curtailment import distances_km
from ..._results.result import MarketResult
from ..._results.settlement import OPERATOR
from ..._types import Array
from ..kept_grid import is_low_voltage
from .dimming import largest_dimmable_mw
from .power_flow import RATED_TABLES

DLMP, RESPONDS = "DLMP", "storage_responds"
_FIGURES = (
    "price", "welfare", "emissions_t", "peak_mw", "losses_mwh", "broken_limits",
    "max_loading_percent", "min_vm_pu", "max_vm_pu", "unserved_mwh", "curtailed_mwh", RESPONDS,
)  # fmt: skip
_NO_ENERGY = 1e-5  # of what the customers trade


class Trial(NamedTuple):
    """A scheme's outcome. The customers pay `tariff` by step, or the DLMP if that is None."""

    result: MarketResult | None
    broken: pd.DataFrame = pd.DataFrame(columns=CHANGE_COLUMNS)
    tariff: Array | None = None
    missed_mwh: float = 0.0  # of targets for energy, beside what the result counts as unserved
    curtailed_mwh: float = 0.0
    storage_responds: bool = True

    @property
    def excess(self) -> float:
        """Return the sum of the broken limits' changes, each as a share of its limit."""
        change, limit = np.abs(self.broken[["change", "limit"]].to_numpy(float)).T
        return float((change / np.where(limit > 0, limit, 1.0)).sum())


class Day(NamedTuple):
    """`customers` has by account its customer's label, name, bus and distance."""

    table: pd.DataFrame
    welfare_by_step: pd.DataFrame
    broken: pd.DataFrame
    surplus: pd.DataFrame
    customers: pd.DataFrame
    hours: float
    name: str
    currency: str
    missing_limits: str
    dimmable_mw: float
    is_low_voltage: bool


def day_of(dlmp: MarketResult, trials: dict[str, Trial]) -> Day:
    rows = {name: _figures(trial) for name, trial in trials.items()}
    rows[DLMP]["price"] = float(np.nanmean(_cells(dlmp, "bus", "lam_p")))
    solved = {name: (t.result, t) for name, t in trials.items() if t.result is not None}
    surplus = {name: _surplus(result, trial.tariff) for name, (result, trial) in solved.items()}
    broken = [_broken(name, result, trial.broken) for name, (result, trial) in solved.items()]
    return Day(
        pd.DataFrame(list(rows.values()), pd.Index(rows, name="pricing"), list(_FIGURES)),
        pd.DataFrame({name: result.steps["welfare"] for name, (result, _) in solved.items()}),
        pd.concat([part for part in broken if len(part)] or broken[:1], ignore_index=True),
        pd.DataFrame(surplus).reindex(index=dlmp._accounts.index, columns=list(trials)),
        _customers(dlmp),
        dlmp._horizon.hours,
        str(dlmp._net.get("name") or ""),
        currency_of(dlmp._net),
        missing_limits(dlmp._net),
        largest_dimmable_mw(dlmp._market),
        is_low_voltage(dlmp._net),
    )


def _cells(result: MarketResult, table: str, column: str) -> Array:
    """Return a result column for all steps, which is empty if the net has none."""
    with suppress(InputError):
        return result.get_series(f"res_{table}", column).to_numpy(float)
    return np.zeros((result._horizon.steps, 0))


def _figures(trial: Trial) -> dict[str, float]:
    price = np.nan if trial.tariff is None else float(trial.tariff.mean())
    row = {"price": price, RESPONDS: trial.storage_responds}
    if (result := trial.result) is None:
        return row
    phases = result._market.grid.phase_nodes
    voltages = [_cells(result, "bus_3ph", f"vm_{phase}_pu") for phase in phases]
    vm_pu = pd.Series(np.ravel(voltages or _cells(result, "bus", "vm_pu")))
    loading = np.hstack(
        [_cells(result, table, "loading_percent") for table in RATED_TABLES]
    ).ravel()
    energies = {
        "unserved_mwh": result.shed_mwh + result.unmet_mwh + trial.missed_mwh,
        "curtailed_mwh": trial.curtailed_mwh,
    }
    noise_mwh = _NO_ENERGY * result._dispatch.power_scale_mva * result._horizon.hours
    return row | {
        "welfare": result.welfare,
        "emissions_t": result.carbon.emissions_t,
        "peak_mw": result.steps["exchange_mw"].max(),
        "losses_mwh": result.steps["losses_mw"].sum() * result._horizon.step_hours,
        "broken_limits": len(trial.broken),
        "max_loading_percent": loading[np.isfinite(loading)].max(initial=0.0),
        "min_vm_pu": vm_pu[vm_pu > 0].min(),
        "max_vm_pu": vm_pu.max(),
        **{name: mwh if mwh > noise_mwh else 0.0 for name, mwh in energies.items()},
    }


def _surplus(result: MarketResult, tariff: Array | None) -> pd.Series:
    """Each customer pays Σ tariff p h in place of its bill at the DLMP."""
    accounts, trades = result._accounts, result._trades
    if tariff is None:
        return accounts["surplus"]
    bills = pd.Series(tariff @ trades.withdrawal_mvah.real, trades.account).groupby(level=0).sum()
    surplus = -accounts["cost"] - bills.reindex(accounts.index, fill_value=0.0)
    surplus += accounts.get("reserve_income", 0.0)
    surplus[OPERATOR] = result.welfare - surplus.drop(OPERATOR).sum()
    return surplus


def _broken(name: str, result: MarketResult, changes: pd.DataFrame) -> pd.DataFrame:
    broken = changes.astype({"element": int, "step": int, "limit": float, "change": float})
    broken.insert(0, "pricing", name)
    broken["value"] = broken["limit"] + broken["change"]
    if result._market.grid.phase_nodes:
        broken["phase"] = _worst_phases(result, broken)
    index = result._horizon.index
    when = "step " + index.astype(str)
    if isinstance(index, pd.DatetimeIndex):
        when = index.strftime("%H:%M" + " on %d %b" * (index[0].date() != index[-1].date()))
    return broken.assign(when=when[broken["step"]])


def _worst_phases(result: MarketResult, broken: pd.DataFrame) -> Array:
    """A limit on all phases together has none."""
    phases, found = list(result._market.grid.phase_nodes), np.full(len(broken), "", object)
    for (_, column), places in broken.groupby(["table", "column"]).indices.items():  # type: ignore[misc]
        rows, (end, _, quantity) = broken.iloc[places], str(column).partition("_")
        table, names = rows["table"].iloc[0], (quantity.replace("_", f"_{p}_", 1) for p in phases)
        values = np.array([_cells(result, f"{table}_3ph", name) for name in names])
        if values.size and quantity in ("vm_pu", "loading_percent"):
            cells = values[:, rows["step"], result._net[table].index.get_indexer(rows["element"])]
            found[places] = np.array(phases)[(cells if end == "max" else -cells).argmax(axis=0)]
    return found


def _customers(result: MarketResult) -> pd.DataFrame:
    accounts, net = result._accounts.drop(OPERATOR), result._net
    bus, is_site = accounts["bus"].astype(int), accounts["table"] == SITE_TABLE
    label = accounts.index.to_series().where(is_site, "bus " + bus.astype(str))
    bus_names = pd.Series(np.asarray(names_of(net.bus)), net.bus.index)
    name = accounts["name"].where(is_site, bus.map(bus_names))
    km = bus.map(pd.Series(distances_km(net, "bus"), net.bus.index))
    return pd.DataFrame(
        {"customer": label, "name": name.where(name != "", label), "bus": bus, "distance_km": km}
    )
