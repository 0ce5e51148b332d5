"""What the page of one clearing shows below its map, in order."""

import pandas as pd

from .._inputs.tables.cells import called
from .._results.kept_tables import kept_bills
from .._results.settlement import OPERATOR, OPERATOR_COLUMNS
from .._studies.rankings import rank_battery_sites, rank_reinforcements
from ..plot._day_view import DayView
from . import bottlenecks, charts
from .contents import Chart, Section, Series, Table, by_size, chart, section, table
from .curtailment import curtailment_section
from .participant_groups import Group, participant_groups
from .reserve import reserve_section
from .switching import switching_section
from .wording import KINDS, in_money, labels_of, per_mwh, step_labels, with_labels

_SUMS = ["energy_mwh", "payment", "cost", "emissions_t", "surplus"]


def day_sections(view: DayView, limits: pd.DataFrame) -> list[Section]:
    """`limits` are the grid's, ranked."""
    shown, loading = participant_groups(view), charts.busiest_branches(view)
    moves, money = charts.settings(view), in_money(view)
    return [
        section(
            "Prices",
            charts.price_range(view),
            charts.phase_prices(view),
            table(f"Prices and their mean components, {per_mwh(view)}", _bus_prices(view)),
        ),
        section(
            "Grid",
            charts.branch_loading(view),
            charts.voltages(view),
            charts.unbalance(view),
            charts.positions(moves),
            table(f"Grid limits that are reached{money}", bottlenecks.as_table(view, limits)),
            table("Branch loading", _loadings(loading)),
            table("Positions of taps and shunts, and units that are on", by_step(view, moves)),
        ),
        switching_section(view),
        section(
            "Dispatch",
            charts.power_balance(view, shown),
            charts.stored_energy(view, shown),
            charts.lost_power(view),
            charts.emissions(view),
            table(f"Totals by step{money}", by_step(view, view.steps)),
            table("Limits that participants reach", bottlenecks.participants_limits(view)),
        ),
        curtailment_section(view),
        reserve_section(view),
        section("Settlement", *_accounts(view, shown)),
        section("Where to invest", *_rankings(view)),
    ]


def by_step(view: DayView, rows: pd.DataFrame) -> pd.DataFrame:
    if rows.empty:
        return rows
    if view.horizon.start is None:
        return rows.set_axis(pd.RangeIndex(len(rows), name="step"))
    return rows.set_axis(pd.Index(step_labels(view.horizon), name="time"))


def _bus_prices(view: DayView) -> pd.DataFrame:
    lam_p = view.prices()
    each = pd.concat([view.prices(phase) for phase in view.phases] or [lam_p])
    columns = {"lowest": each.min(), "mean": lam_p.mean(), "highest": each.max()}
    columns |= {f"Mean on phase {phase}": view.prices(phase).mean() for phase in view.phases}
    columns |= {component: view.prices(None, component).mean() for component in view.components}
    buses = pd.Index(labels_of(view, "bus", lam_p.columns), name="bus")
    return pd.DataFrame(columns).set_axis(buses).sort_values("mean", ascending=False, kind="stable")


def _loadings(loading: pd.DataFrame) -> pd.DataFrame:
    columns = {"highest_percent": loading.max(), "mean_percent": loading.mean()}
    return pd.DataFrame(columns).rename_axis("branch")


def accounts_by_name(accounts: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    customers = accounts.drop(OPERATOR)
    names = [called(*row) for row in customers[["name", "table", "element"]].to_numpy()]
    customers = customers.assign(kind=customers["kind"].replace(KINDS)).filter(
        ["kind", "bus", *columns]
    )
    return customers.set_axis(pd.Index(names, name="participant"))


def _accounts(view: DayView, shown: list[Group]) -> list[str | Chart | Table | None]:
    if view.kept is None:
        return ["Release 0.1 kept no accounts or binding limits in a net. Clear it again for them."]
    accounts = view.kept[0] if view.result is None else view.result.settlement
    money, surplus = in_money(view), accounts["surplus"]
    bars = []
    for group in shown:  # members of a site have no account of their own
        total = surplus.reindex([f"{group.table} {index}" for index in group.index]).sum(
            min_count=1
        )
        bars.append(Series(group.name, [total], group.colour, "bar"))
    by_kind = accounts.groupby(accounts["kind"].replace(KINDS), sort=False)[_SUMS].sum()
    rents = [*OPERATOR_COLUMNS, "unbalance_rent", "peak_rent", "reserve_rent", "surplus"]
    each = accounts_by_name(accounts, [*_SUMS, "footprint_t", "import_fee", "make_whole"])
    return [
        "A negative payment is income, and a negative cost is utility. The surpluses sum to the "
        f"welfare of {surplus.sum():,.2f} {view.currency}".strip()
        + ".",
        chart("Surplus of those who trade", view.currency, bars, [""]),
        table(f"Accounts by kind{money}", by_kind),
        table(f"The operator's surplus{money}", accounts.loc[[OPERATOR]].filter(rents)),
        table(f"Accounts{money}", by_size(each, "payment")),
        bills_table(
            kept_bills(view.net, accounts) if view.result is None else view.result.bills, money
        ),
        table("Carbon tiers", _tiers(view)),
    ]


def bills_table(bills: pd.DataFrame | None, money: str) -> Table | None:
    """The largest bills come first, and items that nobody pays are left out."""
    if bills is None or bills.empty:
        return None
    items = bills.drop(OPERATOR)
    names = [called(name, *label.rsplit(" ", 1)) for label, name in items["name"].items()]
    items = items.drop(columns="name").set_axis(pd.Index(names, name="participant"))
    return table(
        f"Bills{money}", by_size(items.loc[:, items.any() | (items.columns == "total")], "total")
    )


def _tiers(view: DayView) -> pd.DataFrame:
    tiers = view.net.get("res_dlmp_carbon", pd.DataFrame())
    return tiers if len(tiers) and tiers["price_per_t"].any() else pd.DataFrame()


def _rankings(view: DayView) -> list[str | Table | None]:
    if view.result is None:
        return []
    branches = with_labels(view, rank_reinforcements(view.result))
    return ranking_blocks(branches, rank_battery_sites(view.result), in_money(view))


def ranking_blocks(
    branches: pd.DataFrame, sites: pd.DataFrame, money: str
) -> list[str | Table | None]:
    names = [called(name, "bus", bus) for bus, name in sites[["bus", "name"]].to_numpy()]
    sites = sites.drop(columns=["bus", "name"]).set_axis(pd.Index(names, name="bus"))
    headers = {
        "value_per_mw": "Value per MW",
        "above_source_per_mw": "Of which location adds, per MW",
    }
    return [
        "Each value is for a first small step, over this horizon. It falls as the step grows.",
        table(f"What more rating is worth{money}", branches),
        table(
            f"What a battery of two hours would earn{money}",
            sites.rename(columns=headers).dropna(axis=1, how="all"),
        ),
    ]
