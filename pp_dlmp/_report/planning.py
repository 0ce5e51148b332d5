"""A plan: what to build, what the alternatives cost, and how the upgraded grid fares."""

import numpy as np
import pandas as pd

from .._inputs.market.currency import currency_of
from .._inputs.tables.cells import called
from .._inputs.tables.findings import counted
from .._planning.plan import Plan
from .._results.result import MarketResult
from .._studies.kept_grid import is_low_voltage
from ..plot._canvas import BLUE, COLOURS, INK, ORANGE
from ..plot._sources import view_of
from .charts import busiest_branches, loading_series
from .contents import Card, Outline, Series, chart, section, table
from .wording import rounded, step_labels, titled


def planning_outline(plan: Plan) -> Outline:
    money, others = currency_of(plan.net), plan._compared
    per_year = f"{money} a year".strip()
    invested = plan.investments["cost_per_year"].sum()
    cards = [Card("The plan's investments", rounded(invested), per_year, "as yearly payments")]
    for name, alternative in others.iterrows():
        extra, figure = alternative["extra_cost_per_year"], ("The plan", "", "nothing else pays")
        if not alternative["feasible"]:
            figure = ("Not enough", "", alternative["breaks"] or "no dispatch keeps the limits")
        elif extra:
            figure = (
                rounded(extra),
                per_year,
                f"more than the plan, building {alternative['builds']}",
            )
        cards.append(Card(f"Building {name}", *figure))
    dearer = others[others["extra_cost_per_year"].abs() > 0]
    extra, investment = dearer["extra_cost_per_year"], dearer["investment_per_year"] - invested
    parts = [
        Series("Investment", investment, BLUE, "column"),
        Series("Operation", extra - investment, ORANGE, "column"),
        Series("In all", extra, INK, "column"),
    ]
    names = dearer.index.str.capitalize()
    investments = plan.investments.sort_values("units", ascending=False, kind="stable")
    choice = section(
        "The plan",
        plan.optimality,
        "Operation is the cost of energy, losses, wear and curtailment, less the utility of "
        "flexible loads. Only the candidates below were considered.",
        chart("What the alternatives cost beyond the plan", per_year, parts, names),
        table("The candidates, and what is built of each", investments),
        table("The alternatives", plan.alternatives.drop(columns="breaks")),
    )
    days = pd.DataFrame([_day(plan, name) for name in plan.results])
    place = days["highest_loading_percent"].fillna(0).idxmax()
    hardest, result = days.at[place, "day"], list(plan.results.values())[place]
    upgraded = section(
        "The upgraded grid",
        "The limits are kept on these days. A day that is harder than all of them may break one.",
        chart(
            f"The most loaded branches on {hardest}",
            "% of the rating",
            loading_series(view_of(result)),
            *_times(result),
        ),
        chart(f"Power of what is built, on {hardest}", "MW", _built(plan, result), *_times(result)),
        table("The days", days),
    )
    return Outline(
        titled("Investment plan", str(plan.net.get("name") or "")),
        f"{counted(len(investments), 'candidate')}, with {counted(len(days), 'day')} that "
        f"stand{'s' * (len(days) == 1)} for {days['days_a_year'].sum():.0f}",
        plan._has_passed,
        plan._verdict(),
        [plan._at_most] if plan._at_most else [],
        cards,
        [choice, upgraded],
        is_low_voltage=is_low_voltage(plan.net),
    )


def _times(result: MarketResult) -> tuple[list[str], str]:
    return step_labels(result._horizon), ""


def _built(plan: Plan, result: MarketResult) -> list[Series]:
    """Power is in each table's own sign."""
    built = plan.investments.query("units > 0 and table in ('storage', 'sgen', 'gen', 'load')")
    rows = built.nlargest(len(COLOURS), "cost_per_year")[["name", "table", "element"]].to_numpy()
    return [
        Series(called(name, kind, n), result.get_series(f"res_{kind}", "p_mw")[n], colour)
        for (name, kind, n), colour in zip(rows, COLOURS, strict=False)
    ]


def _day(plan: Plan, name: object) -> dict[str, object]:
    result = plan.results[name]
    vm_pu, loading = result.get_series("res_bus", "vm_pu"), busiest_branches(view_of(result))
    return {
        "day": str(name).removesuffix(" 00:00"),
        "days_a_year": plan.weights[name],
        "welfare": result.welfare,
        "highest_loading_percent": loading.max().max() if loading.size else np.nan,
        "lowest_voltage_pu": vm_pu.min().min(),
        "highest_voltage_pu": vm_pu.max().max(),
        "curtailed_mwh": result.steps["curtailed_mw"].sum() * result._horizon.step_hours,
        "AC check": "passed" if result.ac_check.passed else "failed",
    }
