"""The result tables, by the names of their files or sheets."""

from collections.abc import Callable, Iterator
from operator import attrgetter

import pandas as pd

from .._errors import InputError, warn
from .._inputs.market.reserve import DIRECTIONS
from .._results.curtailment import CURTAILED
from .._results.result import MarketResult
from .._results.stored import SERIES_TABLE
from .._risk.assessment import RiskAssessment
from .._studies.rankings import rank_battery_sites, rank_reinforcements, rank_voltage_limits
from .._studies.realtime.record import RealTime
from .._studies.study import Study
from .._types import Net
from .plain_tables import NAMES as PLAIN_NAMES
from .plain_tables import plain_tables

Tables = Iterator[tuple[str, pd.DataFrame]]

_PARTS = ("energy", "carbon", "loss", "congestion", "voltage")
_UNITS = ("ext_grid", "gen", "sgen", "storage", "load")
# Steps x elements: the tables that have the elements, and their result column.
_SERIES = {
    "prices": (("bus",), "lam_p"),
    **{f"prices_{part}": (("bus",), f"lam_p_{part}") for part in (*_PARTS, "peak")},
    "reactive_prices": (("bus",), "lam_q"),
    "voltages_pu": (("bus",), "vm_pu"),
    **{f"prices_{phase}": (("bus_3ph",), f"lam_p_{phase}") for phase in "abc"},
    **{f"voltages_{phase}_pu": (("bus_3ph",), f"vm_{phase}_pu") for phase in "abc"},
    "prices_unbalance": (("bus",), "lam_p_unbalance"),
    "unbalance_percent": (("bus_3ph",), "unbalance_percent"),
    "dispatch_mw": (_UNITS, "p_mw"),
    "dispatch_mvar": (_UNITS, "q_mvar"),
    **{column: (("gen", "sgen", "storage"), column) for column in CURTAILED},
    **{f"reserve_{way}_mw": (_UNITS, f"reserve_{way}_mw") for way in DIRECTIONS},
    **{f"reserve_{way}_prices": (("bus",), f"lam_reserve_{way}") for way in DIRECTIONS},
    "stored_mwh": (("storage", "load"), "e_mwh"),
    "unmet_mwh": (("storage",), "unmet_mwh"),
    "sites_mw": (("site",), "p_mw"),
    "shed_mw": (("load", "motor", "asymmetric_load", "ward", "xward"), "shed_p_mw"),
    "on": (("gen", "sgen"), "on"),
    "tap_positions": (("trafo", "trafo3w"), "tap_pos"),
    "switches_closed": (("switch",), "closed"),
    "lines_in_service": (("line",), "in_service"),
    "shunt_steps": (("shunt",), "step"),
    "loading_percent": (("line", "trafo", "trafo3w"), "loading_percent"),
}


def _summary(result: MarketResult) -> pd.DataFrame:
    facts = {
        "welfare": result.welfare,
        "emissions_t": result.carbon.emissions_t,
        "carbon_tier": result.carbon.tier,
        "carbon_price_per_t": result.carbon.price_per_t,
        "shed_mwh": result.shed_mwh,
        "unmet_mwh": result.unmet_mwh,
        "ac_check_passed": result.ac_check.passed,
        "route": result.exactness.route,
        "rounds": result.rounds,
        "engine": result.engine,
    }
    if result.risk is not None:
        facts |= {"risk": result.risk.level, "cost_of_safety": result.risk.welfare_cost}
    return pd.DataFrame([facts])


_OF_RESULT: dict[str, Callable[[MarketResult], pd.DataFrame | None]] = {
    **{name: attrgetter(name) for name in ("steps", "settlement", "binding_limits", "vehicles")},
    "bids": lambda result: result.bids if len(result.bids) else None,
    "switching": lambda result: result.switching if result._market.switches else None,
    "carbon_tiers": attrgetter("carbon.tiers"),
    "ac_check": attrgetter("ac_check.steps"),
    "broken_limits": attrgetter("ac_check.broken_limits"),
    "admm_residuals": attrgetter("residuals"),
    "carbon_intensity": lambda result: result.carbon_intensity.add_prefix("bus "),
    "risk_margins": lambda result: result.risk and result.risk.margins,
    "risk_causes": lambda result: result.risk and result.risk.causes,
}
_RANKINGS: dict[str, Callable[[MarketResult | Study], pd.DataFrame]] = {
    "reinforcements": rank_reinforcements,
    "voltage_limits": rank_voltage_limits,
    "battery_sites": rank_battery_sites,
}
_OF_RISK = ("limits", "steps", "samples")
_OF_REALTIME = ("settlement", "steps", "broken_limits")
_IN_REALTIME = (
    *("prices", "voltages_pu", "dispatch_mw", "stored_mwh", "shed_mw", "unmet_mwh"),
    *("switches_closed", "lines_in_service"),
    *CURTAILED,
    *(name for name in _SERIES if name.startswith("reserve_")),
)
NAMES = (
    *PLAIN_NAMES,
    *("summary", "price_statistics", *_SERIES, *_OF_RESULT, *_RANKINGS, "marginal_emissions"),
    *(f"risk_{name}" for name in _OF_RISK),
    *(f"realtime_{name}" for name in (*_OF_REALTIME, *_IN_REALTIME)),
)


def result_tables(result: MarketResult) -> Tables:
    yield from plain_tables(result)
    yield "summary", _summary(result)
    yield from _series_tables(result, _columns_of(result._net))
    for name, get in _OF_RESULT.items():
        if (table := get(result)) is not None:
            yield name, table
    if "_marginal" in vars(result):  # they were asked for
        yield "marginal_emissions", result.marginal_emissions.add_prefix("bus ")
    yield from _rankings(result)


def _rankings(source: MarketResult | Study) -> Tables:
    for name, rank in _RANKINGS.items():
        try:
            yield name, rank(source)
        except InputError as error:
            warn(f"There is no table {name}: {error}")


def later_tables(risk: RiskAssessment | None, realtime: RealTime | None) -> Tables:
    if risk is not None:
        yield from ((f"risk_{name}", getattr(risk, name)) for name in _OF_RISK)
    if realtime is not None:
        yield from ((f"realtime_{name}", getattr(realtime, name)) for name in _OF_REALTIME)
        series = _series_tables(realtime, _columns_of(realtime.net))
        yield from ((f"realtime_{name}", table) for name, table in series if name in _IN_REALTIME)


def _columns_of(net: Net) -> list[tuple[str, ...]]:
    keys = net[SERIES_TABLE][["table", "column"]].drop_duplicates().to_numpy()
    return [(f"res_{table}", column) for table, column in keys]


def study_tables(study: Study) -> Tables:
    if study.columns:
        yield from plain_tables(study)
    yield "summary", study.summary.rename_axis("window")
    yield "price_statistics", study.price_statistics()
    yield from _series_tables(study, study.columns)
    if len(bids := study.bids):
        yield "bids", bids
    if study.columns:
        yield from _rankings(study)


def _series_tables(source: MarketResult | Study | RealTime, known: list[tuple[str, ...]]) -> Tables:
    for name, (tables, column) in _SERIES.items():
        found = [
            source.get_series(f"res_{table}", column).add_prefix(f"{table.removesuffix('_3ph')} ")
            for table in tables
            if (f"res_{table}", column) in known
        ]
        if found:
            yield name, pd.concat(found, axis=1)
