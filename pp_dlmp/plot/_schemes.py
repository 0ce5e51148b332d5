"""A comparison of schemes: what each costs, whether it is safe, and who gains."""

from collections.abc import Iterable
from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from .._errors import InputError
from .._inputs.tables.findings import listing
from .._market.causes import NO_LIMITS
from .._studies.tariffs import TariffComparison
from ._canvas import BLUE, COLOURS, INK, RED, canvas, finish, time_canvas
from ._labels import plain
from ._series import lines, zero_line
from ._units import Units

SAFE, UNSERVED = "keeps every limit", "leaves demand unserved"
BREAKS, NO_FLOW = "breaks limits", "has no power flow"
_UNCHECKED = "has no limits to keep"
_AT_UPSTREAM_PRICE = "grid tariff", "uncontrolled", "dimming", "envelopes"
_MARKERS = "osD^vP<>"
_SAME_MWH = 1e-6


def ranked(comparison: TariffComparison) -> pd.DataFrame:
    """Add each scheme's `status` and its `extra_cost` beyond DLMP's, and put the safe ones first.

    A scheme that serves less demand than DLMP may be cheaper for that reason, and follows them.
    """
    if not isinstance(comparison, TariffComparison):
        raise InputError(f"Give what compare_tariffs returns, not a {type(comparison).__name__}.")
    table = comparison.table
    dlmp = table.iloc[0]
    faults = [
        table["welfare"].isna(),
        table["broken_limits"] > 0,
        table["unserved_mwh"] > dlmp["unserved_mwh"] * (1 + 1e-5) + _SAME_MWH,
    ]
    otherwise = _UNCHECKED if comparison._missing_limits == NO_LIMITS else SAFE
    table = table.assign(
        status=np.select(faults, [NO_FLOW, BREAKS, UNSERVED], otherwise),
        extra_cost=dlmp["welfare"] - table["welfare"],
        is_steered=~table.get("storage_responds", pd.Series(True, table.index)).astype(bool),
    )
    rank = np.select(faults, [3, 2, 1], 0) - (table.index == comparison.best)
    return table.iloc[np.lexsort((table["extra_cost"], rank))]


def gains_by_scheme(comparison: TariffComparison) -> pd.DataFrame:
    return comparison.gains[comparison.table.index[1:]].dropna(axis=1, how="all")


def remark(row: pd.Series) -> str:
    """Return what must be said wherever a scheme's money is shown."""
    fault = "" if row["status"] == SAFE else f", {row['status']}"
    return fault + ", storage steered" * bool(row["is_steered"])


def billing(row: pd.Series) -> str:
    price = "the upstream price" if row.name in _AT_UPSTREAM_PRICE else "its own price"
    return f"billed at {price}, mean {row['price']:,.4g}"


def _names(comparison: TariffComparison) -> dict[str, str]:
    return {name: plain(name) or f"tariff {at}" for at, name in enumerate(comparison.table.index)}


def schemes(comparison: TariffComparison, *, ax: Axes | None = None) -> Axes:
    """Draw what each scheme costs beyond DLMP, as the welfare that it loses.

    The safe schemes come first. One that breaks a limit or leaves demand unserved is hatched.
    """
    rows, names = ranked(comparison), _names(comparison)
    ax = canvas(
        ax,
        "What each scheme costs beyond DLMP",
        f"Welfare lost, in {comparison._currency or 'money'}",
    )
    labels = []
    for place, (name, row) in enumerate(rows.iterrows()):
        is_safe, cost = row["status"] == SAFE, np.nan_to_num(row["extra_cost"])
        face, edge, hatch = (BLUE, BLUE, "") if is_safe else ("white", RED, "////")
        ax.barh(place, cost, 0.6, facecolor=face, edgecolor=edge, hatch=hatch)
        label = f"{names[str(name)]}{remark(row)}"
        if row["status"] != NO_FLOW:
            figure = f" {round(cost, 2) + 0:+,.2f}"  # to the right, clear of the labels
            ax.text(max(cost, 0), place, figure, va="center", fontsize="small")
            label += f"\n{row['max_loading_percent']:.0f}% loading, "
            label += f"{row['min_vm_pu']:.3f} to {row['max_vm_pu']:.3f} pu"
        labels.append(label)
    ax.set_yticks(range(len(rows)), labels, fontsize="small")
    ax.yaxis.set_inverted(True)
    ax.grid(False)
    ax.margins(x=0.18)
    ax.axvline(0, color=INK, linewidth=0.6)
    return ax


def gains(
    comparison: TariffComparison,
    against: str | Iterable[str] | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw what each customer gains by DLMP against other schemes, by its km from the source.

    `against` names one scheme or several. By default all are drawn. The markers of a scheme that
    breaks a limit or leaves demand unserved are hollow.
    """
    rows, names, table = ranked(comparison), _names(comparison), gains_by_scheme(comparison)
    known = [name for name in rows.index if name in table]
    wanted = known if against is None else [against] if isinstance(against, str) else list(against)
    if unknown := [name for name in wanted if name not in known]:
        raise InputError(f"There are no gains against {listing(unknown)}. Give some of {known}.")
    money = comparison._currency or "Money"
    ax = canvas(ax, "What each customer gains by DLMP", "km from the source", money)
    km = comparison.gains["distance_km"]
    for name, colour, marker in zip(wanted * bool(len(km)), cycle(COLOURS), cycle(_MARKERS)):
        face = colour if rows.at[name, "status"] == SAFE else "none"
        label = f"against {names[name]}{remark(rows.loc[name])}\n{billing(rows.loc[name])}"
        ax.plot(km, table[name], marker, color=colour, mfc=face, markersize=4, label=label)
    zero_line(ax)
    return finish(ax, "There are no customers")


def tariffs(comparison: TariffComparison, *, ax: Axes | None = None) -> Axes:
    """Draw the welfare under each scheme less that under DLMP, in money per step.

    The legend has the totals. A scheme that breaks grid limits is dashed, and the legend says so.
    """
    rows, names = ranked(comparison), _names(comparison)
    by_step = comparison.welfare_by_step
    by_step = by_step.loc[:, rows["status"][by_step.columns] != NO_FLOW]
    more = by_step.iloc[:, 1:].sub(by_step.iloc[:, 0], axis=0)
    labels = [f"{names[name]}: {more[name].sum():+,.2f}{remark(rows.loc[name])}" for name in more]
    ax = time_canvas(
        ax,
        "Welfare under a tariff, less that under DLMP",
        more.index,
        Units(comparison._currency).money_per_step,
    )
    lines(ax, more.set_axis(labels, axis=1))
    status = dict(zip(labels, rows["status"][more.columns], strict=True))
    for line in ax.lines:
        line.set_linestyle("-" if status.get(str(line.get_label()), SAFE) == SAFE else "--")
    zero_line(ax)
    return finish(ax, "No tariff has a power flow")
