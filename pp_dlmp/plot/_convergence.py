"""ADMM's progress."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .._clearing.admm.coordinator import DUAL_TOLERANCE, PRIMAL_TOLERANCE
from ._canvas import BLUE, GREY, ORANGE, PALE, canvas, finish
from ._sources import Source, view_of

# Each residual's name, tolerance and colour.
RESIDUALS = {
    "primal": ("power (primal)", PRIMAL_TOLERANCE, BLUE),
    "dual": ("price (dual)", DUAL_TOLERANCE, ORANGE),
}


def restarts(rounds: pd.DataFrame) -> pd.Series:
    """Mark the rounds that start on a changed problem, after converging or with another model."""
    has_converged = (rounds["primal"] <= PRIMAL_TOLERANCE) & (rounds["dual"] <= DUAL_TOLERANCE)
    return has_converged.shift(fill_value=False) | (rounds["exact"].astype(int).diff().abs() > 0)


def lowest_so_far(rounds: pd.DataFrame) -> pd.DataFrame:
    """Leave out the spikes of extrapolated steps that overshoot, and of changes of the penalty."""
    return rounds[list(RESIDUALS)].groupby(restarts(rounds).cumsum()).cummin()


def convergence(result: Source, *, ax: Axes | None = None) -> Axes:
    """Draw ADMM's relative residuals by round, with the tolerances that both must meet at once.

    Dots are the single rounds, which jump where an extrapolated step overshoots or the penalty
    changes. Lines are the lowest so far. They start anew where the problem changes, as when a tap
    moves. Rounds in which the operator solved the exact AC model are shaded.
    """
    view = view_of(result)
    ax = canvas(ax, "ADMM's convergence", "Round", "Relative residual")
    rounds = None if view.result is None else view.result.residuals
    if rounds is not None and rounds[list(RESIDUALS)].to_numpy().any():
        lowest, ends = lowest_so_far(rounds), (rounds.index[0] - 0.5, rounds.index[-1] + 0.5)
        for column, (name, tolerance, colour) in RESIDUALS.items():
            ax.plot(lowest[column], color=colour, label=f"{name}, lowest so far")
            ax.hlines(tolerance, *ends, colour, "--", label=f"its tolerance, {tolerance:.0e}", lw=1)
            ax.scatter(rounds.index, rounds[column], 6, colour, alpha=0.4, linewidths=0)
        ax.scatter([], [], 6, GREY, label="single rounds, with trial\nsteps that overshoot")
        ax.set_yscale("log", nonpositive="mask")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        upright = ax.get_xaxis_transform()
        if len(anew := rounds.index[restarts(rounds)]):
            label = "restart on a changed problem"
            ax.vlines(anew - 0.5, 0, 1, GREY, ":", label=label, transform=upright)
        if len(exact := rounds.index[rounds["exact"]]):
            ax.axvspan(exact[0] - 0.5, exact[-1] + 0.5, color=PALE, zorder=0, label="exact model")
    return finish(ax, "The market was not cleared by ADMM")
