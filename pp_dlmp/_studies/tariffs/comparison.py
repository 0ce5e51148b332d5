"""The object that compare_tariffs returns, added up from the figures of each day."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._market.causes import NO_LIMITS, without_limits
from ..._results.settlement import OPERATOR
from .figures import DLMP, RESPONDS, Day
from .verdicts import verdict

_EXTREMES = {"peak_mw": np.max, "max_loading_percent": np.max, "max_vm_pu": np.max}
_OVER_DAYS: dict[str, Any] = _EXTREMES | {"min_vm_pu": np.min, RESPONDS: np.all}
_SAME = 1e-5  # of a welfare or an energy


@dataclass(frozen=True, repr=False)
class TariffComparison:
    """DLMP and other schemes side by side, as `compare_tariffs` returns them.

    It prints as the table and the verdicts.

    Attributes:
        table: One row for each scheme, with the mean `price` per MWh, `welfare`, `emissions_t`, the
            highest import `peak_mw`, `losses_mwh`, the number of `broken_limits`, the grid's
            `max_loading_percent`, `min_vm_pu` and `max_vm_pu`, the demand `unserved_mwh` and the
            infeed `curtailed_mwh`. If the operator dispatched batteries or fleets under a tariff,
            the column `storage_responds` is False there. A scheme with no power flow has NaN.
        welfare_by_step: The welfare, with one row for each step and one column for each scheme.
        broken_limits: One row for each limit and step that a scheme breaks, with `pricing`,
            `table`, `column`, `element`, `step`, `limit`, the `change` in the limit that the scheme
            would need and the `value` reached. Three phases add the worst `phase`, and several
            nets add the `day`.
        surplus: The surplus of each account of `MarketResult.settlement` under each scheme. With
            the operator's, each column sums to the scheme's welfare.
        gains: What each customer gains by DLMP against each other scheme, with its `name`, `bus`
            and `distance_km` from the source, nearest first. A customer is a site, or else all
            accounts at one bus. The operator's surplus is not handed back.
        verdicts: A sentence for each scheme, which says what breaks, when and how far.
        best: The scheme with the most welfare among those that break no limit and leave no more
            demand unserved than DLMP does. In a tie it is the first in the table.
    """

    table: pd.DataFrame
    welfare_by_step: pd.DataFrame
    broken_limits: pd.DataFrame
    surplus: pd.DataFrame
    gains: pd.DataFrame
    verdicts: pd.Series
    best: str
    _name: str = ""  # of the net, for the report
    _currency: str = ""
    _missing_limits: str = ""
    _is_low_voltage: bool = False

    def __repr__(self) -> str:
        lines = [self.table.round(3).to_string(), ""]
        lines += [f"{name}: {sentence}" for name, sentence in self.verdicts.items()]
        if self._missing_limits != NO_LIMITS:
            lines.append(f"Of the schemes that keep every limit, {self.best} has the most welfare.")
        if self._missing_limits:
            lines.append(without_limits(self._missing_limits))
        if RESPONDS in self.table:
            lines.append(
                f"Where {RESPONDS} is False, the operator steers the batteries and fleets, which "
                "flatters the tariff."
            )
        return "\n".join(lines)


def added_up(days: dict[Any, Day], has_days: bool) -> TariffComparison:
    """A scheme that has NaN on one day has NaN in all."""
    each = list(days.values())
    table = _table(each)
    by_step = pd.concat({label: day.welfare_by_step for label, day in days.items()}, names=["day"])
    parts = [day.broken.assign(day=label) for label, day in days.items()]
    broken = pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
    if has_days:
        broken["when"] = list(map(_with_day, broken["when"], broken["step"], broken["day"]))
    else:
        by_step, broken = by_step.droplevel("day"), broken.drop(columns="day")
    surplus = pd.concat([day.surplus for day in each]).groupby(level=0, sort=False).sum()
    surplus.loc[:, table["welfare"].isna()] = np.nan
    missing = max((day.missing_limits for day in each), key=len)
    verdicts = {
        name: verdict(row, broken[broken["pricing"] == name], missing != NO_LIMITS)
        for name, row in table.iterrows()
    }
    return TariffComparison(
        table,
        by_step,
        broken.drop(columns="when"),
        surplus,
        _gains(surplus, pd.concat([day.customers for day in each])),
        pd.Series(verdicts, name="verdict").rename_axis("pricing"),
        _best(table),
        each[0].name,
        each[0].currency,
        missing,
        each[0].is_low_voltage,
    )


def _with_day(when: str, step: int, day: Any) -> str:
    """`split_days` labels a day by its first step, or by its first time."""
    if first := re.fullmatch(r"step (\d+)", str(day)):
        return f"step {int(first[1]) + step}"
    if start := re.fullmatch(r"(\d{4}-\d\d-\d\d) \d\d:\d\d\S*", str(day)):
        return when if " on " in when else f"{when} of day {start[1]}"
    return f"{when} of day {day}"


def _table(days: list[Day]) -> pd.DataFrame:
    table = days[0].table.copy()
    for column in table:
        values = np.array([day.table[column] for day in days])
        if column == "price":
            table[column] = np.average(values, axis=0, weights=[day.hours for day in days])
        else:
            table[column] = _OVER_DAYS.get(str(column), np.sum)(values, axis=0)
    return table.drop(columns=RESPONDS) if table[RESPONDS].all() else table


def _gains(surplus: pd.DataFrame, customers: pd.DataFrame) -> pd.DataFrame:
    customers = customers[~customers.index.duplicated()]
    accounts = surplus.drop(OPERATOR)
    gains = accounts.drop(columns=DLMP).rsub(accounts[DLMP], axis=0)
    gains = gains.groupby(customers["customer"]).sum(min_count=1)
    table = pd.concat([customers.groupby("customer").first(), gains], axis=1)
    return table.sort_values(["distance_km", "bus"], kind="stable")


def _best(table: pd.DataFrame) -> str:
    most_unserved_mwh = table["unserved_mwh"][DLMP] * (1 + _SAME) + 1e-6
    is_safe = (table["broken_limits"] == 0) & (table["unserved_mwh"] <= most_unserved_mwh)
    welfare = table["welfare"][is_safe]
    return str((welfare >= welfare.max() - _SAME * max(abs(welfare.max()), 1.0)).idxmax())
