"""The package's shape: imports point one way, and the public surface is small and documented."""

import ast
import re
import sys
from configparser import ConfigParser
from importlib.metadata import packages_distributions
from importlib.util import resolve_name
from pathlib import Path

import pp_dlmp

PACKAGE = Path(pp_dlmp.__file__).parent
ORDER = [
    "_types", "_errors", "_refusals", "_inputs", "_optimise", "_participants", "_grid", "_market",
    "_clearing", "_risk", "_results", "_run_market", "_planning", "_envelopes", "_hosting",
    "_studies",
    "_workbook", "plot", "_report", "_cli", "__main__", "__init__",
]  # fmt: skip
RELEASED = {
    "InfeasibleError", "InputError", "MarketError", "MarketResult", "MarketWarning", "SolverError",
    "Study", "compare_tariffs", "create_battery", "create_ev_aggregator", "create_load_aggregator",
    "create_shiftable_load", "dispatched_net", "fleet_envelope", "get_series", "paper_case", "plot",
    "random_fleet", "random_pv", "random_wind", "read_fleet", "read_prices", "read_profiles",
    "run_market", "run_rolling", "run_scenarios", "select_step", "set_carbon_tiers",
    "set_grid_tariff", "set_horizon", "set_limits", "set_profile", "set_simbench_profiles",
    "split_days", "write_report",
}  # fmt: skip


def test_imports_point_one_way():
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level and node.module:
                target = resolve_name("." * node.level + node.module, ".".join(parts[:-1]))
                assert ORDER.index(target.split(".")[1]) <= ORDER.index(parts[1]), (path, target)


def test_the_public_names_stay_and_have_docstrings():
    assert set(pp_dlmp.__all__) == RELEASED | {
        "create_bidder",
        "read_bids",
        "set_elasticity",
        "set_switch_control",
        "set_tap_control",
        "set_inverter_curves",
        "fill_zero_sequence",
        "read_emissions",
        "create_heat_pump",
        "create_batteries",
        "create_ev_aggregators",
        "create_heat_pumps",
        "create_load_aggregators",
        "set_site",
        "load_market",
        "set_samples",
        "random_samples",
        "assess_risk",
        "run_realtime",
        "rank_battery_sites",
        "typical_days",
        "annual_cost",
        "find_hosting_capacity",
        "rank_reinforcements",
        "rank_voltage_limits",
        "explore",
        "set_reserve",
        "run_envelopes",
        "set_investment",
        "run_planning",
    }
    for module in (pp_dlmp, pp_dlmp.plot):
        assert [name for name in module.__all__ if not getattr(module, name).__doc__] == []


def test_only_the_reader_of_the_market_knows_which_grid_model_it_has():
    for model in ("balanced", "three_phase"):
        outside = (path for path in PACKAGE.rglob("*.py") if model not in path.parts)
        knowing = [path.name for path in outside if f".{model}." in path.read_text("utf-8")]
        assert knowing == ["reading.py"]


def test_every_imported_package_is_declared():
    settings = ConfigParser()
    settings.read(PACKAGE.parent / "setup.cfg")
    declared = {
        name.lower() for name in re.findall(r"(?m)^[\w-]+", settings["options"]["install_requires"])
    }
    texts = "".join(file.read_text("utf-8") for file in PACKAGE.rglob("*.py"))
    imported = set(re.findall(r"(?m)^(?:from|import) (\w+)(?=[\w.]*(?: import | as |$))", texts))
    owners = packages_distributions()
    for name in imported - sys.stdlib_module_names:
        assert declared & {owner.lower().replace("lazy-", "lazy_") for owner in owners[name]}, name
