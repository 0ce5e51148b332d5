"""What the market opened and closed."""

import pandas as pd

from .._inputs.grid.switch_control import STATE
from .._inputs.tables.cells import SWITCHED_TABLES
from .._inputs.tables.findings import counted
from .._results.switching import switch_moves
from ..plot._day_view import DayView
from .contents import Section, section, table
from .wording import in_money, labels_of, step_labels, with_labels


def switching_section(view: DayView) -> Section:
    if not any((f"res_{name}", column) in view.columns for name, column in STATE.items()):
        return section("Switching")
    moves = switch_moves(view.net)
    places = [_place(view, *row) for row in moves[["table", "element"]].to_numpy()]
    shown = with_labels(view, moves).assign(place=places)[["action", "element", "place", "cost"]]
    shown.index = pd.Index(step_labels(view.horizon), name="step")[moves["step"].to_numpy()]
    made = f"makes {counted(len(moves), 'move')}" if len(moves) else "keeps the present state"
    return section(
        "Switching",
        f"The market chooses the open points, and {made}. The prices hold for the chosen state. It "
        "is the best that a search found, and is not proved to be the best of all.",
        table(f"What is opened and closed{in_money(view)}", shown),
    )


def _place(view: DayView, name: str, element: int) -> str:
    row = view.net[name].loc[element]
    if name == "line":
        ends = [("bus", row["from_bus"]), ("bus", row["to_bus"])]
    else:
        ends = [("bus", row["bus"]), (SWITCHED_TABLES[row["et"]], row["element"])]
    return " to ".join(labels_of(view, kind, [index])[0] for kind, index in ends)
