"""Where and why the cone relaxation failed."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol

import numpy as np
import pandas as pd

from .._errors import Advice, SolverError, warn
from .._grid.ac_check import ACCheck
from .._grid.interface import FAILURE_COLUMNS
from .._inputs.tables.findings import listing
from .._market.solution import Clearing, joined
from .._participants.inverters import CURVE_TOLERANCE

_PLAIN_GAP = 1e-3  # of the grid's power
_ROUNDING = 1e-4  # of the welfare

_NO_CURVES = "it cannot hold an inverter's curve"
_IN_CALL = "a limit binds against the infeed when reserve is called"


class Relaxation(Protocol):
    """The market's cone program, to be solved if anyone asks."""

    @property
    def is_quick(self) -> bool: ...
    def bound(self) -> float: ...
    def failures(self) -> pd.DataFrame: ...


@dataclass(frozen=True, repr=False)
class Exactness:
    """Whether the cone relaxation was exact, found in `result.exactness`.

    It also bounds how far the result can be from the global optimum. `welfare_bound`, `gap` and
    `failures` may each solve the relaxation on first use, which can be slow on a large grid.

    Attributes:
        route: How the answer was found. It is "socp" if the relaxation is exact, "repaired" if the
            answer rests on the exact, non-convex model alone, "relaxed" if `inexact="warn"`
            returned an inexact answer, and "exact" for three phases.
        choice_gap: The part of `gap` that other tap positions, another unit commitment or
            other directions of trade might close, in money. It is an estimate, or NaN if unknown,
            as it is where the market chose a switching state.
    """

    route: str
    _welfare: float = np.nan
    _bound: float = np.nan
    _failures: pd.DataFrame | None = field(
        default_factory=lambda: pd.DataFrame(columns=FAILURE_COLUMNS)
    )
    _later: Relaxation | None = None
    choice_gap: float = 0.0
    _has_curves: bool = False

    @cached_property
    def welfare_bound(self) -> float:
        """A welfare that no dispatch can exceed.

        It is NaN if the cone program was not solved to an optimum, or if `choice_gap` is NaN. Where
        the market chose taps or committed units, it is an estimate.
        """
        bounds = [self._bound, np.nan if self._later is None else self._later.bound()]
        # One that a physical dispatch beats comes from an inaccurate solve, and proves nothing.
        least = self._welfare - _ROUNDING * max(abs(self._welfare), 1.0)
        sound = [max(bound, self._welfare) for bound in bounds if bound >= least]
        return float(min(sound, default=np.nan)) + self.choice_gap

    @property
    def gap(self) -> float:
        """`welfare_bound` less the result's welfare, in money, or NaN if there is no bound."""
        return self.welfare_bound - self._welfare

    @cached_property
    def failures(self) -> pd.DataFrame:
        """Where the relaxation is not exact, and why.

        The columns are `step`, the branch's `table` and `element`, `cone_gap_mva` and `reason`.
        """
        if self._failures is None and self._later is not None and self.route != "socp":
            return self._later.failures()
        return pd.DataFrame(columns=FAILURE_COLUMNS) if self._failures is None else self._failures

    def _failures_at_hand(self) -> pd.DataFrame:
        """Return them, or none if that would start a long solve."""
        is_known = self._failures is not None or "failures" in vars(self)
        if is_known or self._later is None or self._later.is_quick:
            return self.failures
        return pd.DataFrame(columns=FAILURE_COLUMNS)

    def __repr__(self) -> str:
        """Printing starts no long solve."""
        if self.route == "exact":
            return "The exact three-phase model was solved; its optimum is local"
        if self.choice_gap and not self.choice_gap < 0.005:
            more = f"about {self.choice_gap:,.2f} more" if self.choice_gap > 0 else "more"
            with_these = repr(replace(self, choice_gap=0.0))
            return f"{with_these}, for the choices made; others might give {more}"
        if self._has_curves and self.route == "repaired":
            return (
                "Inverters follow their curves, so the optimum is local; exactness.gap compares it "
                "with a market that is free to dispatch them"
            )
        is_quick = self._later is None or self._later.is_quick
        bound = "exactness.gap works out how far the welfare can be from the global optimum"
        if is_quick or "welfare_bound" in vars(self):
            bound = f"welfare is at most {self.gap:,.2f} below the global optimum"
            if np.isnan(self.gap):
                bound = "there is no bound on the welfare"
            if self.route == "socp" and not self.gap >= 0.005:
                return "The relaxation is exact"
        if self.route == "socp":
            return f"The relaxation is exact; {bound}"
        cause = "the cones' multipliers do not prove the relaxation exact"
        if len(failures := self._failures_at_hand()):
            cause = describe(failures)
        elif self._failures is not None:
            cause = "the relaxation gave no dispatch"
        return (
            f"NOT PHYSICAL: {cause}"
            if self.route == "relaxed"
            else f"Repaired, since {cause}; {bound}"
        )


def describe(failures: pd.DataFrame) -> str:
    causes = [
        f"at step {listing(rows['step'].unique())} ({reason})"
        for reason, rows in failures.groupby("reason", sort=False)
    ]
    return f"the relaxation fails {' and '.join(causes)}".strip()


def is_plainly_inexact(clearing: Clearing) -> bool:
    """Say whether the relaxation gap is so large that no power flow is needed to tell."""
    return clearing.state.relaxation_gap_mva().max() > _PLAIN_GAP * clearing.power_scale_mva


def find_failures(relaxed: Clearing, check: ACCheck) -> pd.DataFrame:
    steps = check.steps
    is_off = (
        np.asarray(steps.get("curve_error_percent", 0) > 100 * CURVE_TOLERANCE) & ~steps["passed"]
    )
    in_call = ~steps.filter(like="reserve_").all(axis=1) & ~is_off
    others = replace(check, steps=steps.assign(passed=steps["passed"] | is_off | in_call))
    tables = [relaxed.state.failures(relaxed, relaxed.binding, others)]
    for fails, reason in (is_off, _NO_CURVES), (in_call, _IN_CALL):
        cells = {
            "table": "",
            "element": -1,
            "cone_gap_mva": steps["cone_gap_mva"].to_numpy()[fails],
        }
        tables.append(pd.DataFrame({"step": np.flatnonzero(fails), **cells, "reason": reason}))
    return joined(tables, FAILURE_COLUMNS).sort_values("step", kind="stable", ignore_index=True)


def refuse_or_warn(failures: pd.DataFrame, check: ACCheck, inexact: str) -> None:
    """Follow inexact="raise" or "warn". Without a power flow there are no tables to return."""
    message = f"The dispatch is not physical: {describe(failures)}. " + Advice(
        'Use {inexact="repair"}.'
    )
    if inexact == "raise" or check.steps["voltage_error_pu"].isna().any():
        raise SolverError(message, failures)
    warn(message)
