"""ADMM's progress."""

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ._canvas import BLUE, ORANGE, PALE, canvas, finish
from ._view import Source, view_of


def convergence(result: Source, *, ax: Axes | None = None) -> Axes:
    """Draw ADMM's relative residuals by round: primal for power, and dual for prices.

    Rounds in which the operator solved the exact model are shaded.
    """
    view = view_of(result)
    ax = canvas(ax, "ADMM's convergence", "Round", "Relative residual")
    rounds = None if view.result is None else view.result.residuals
    if rounds is not None and rounds[["primal", "dual"]].to_numpy().any():
        for column, colour in (("primal", BLUE), ("dual", ORANGE)):
            ax.plot(rounds.index, rounds[column], marker=".", color=colour, label=column)
        ax.set_yscale("log", nonpositive="mask")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        if len(exact := rounds.index[rounds["exact"]]):
            ax.axvspan(exact[0] - 0.5, exact[-1] + 0.5, color=PALE, zorder=0, label="exact model")
    return finish(ax, "The market was cleared without bargaining")
