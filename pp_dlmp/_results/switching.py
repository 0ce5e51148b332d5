"""What the market opened and closed."""

import numpy as np
import pandas as pd

from .._inputs.grid.switch_control import MOVE_COST, STATE, controlled_rows
from .._inputs.tables.cells import flags, names_of
from .._inputs.tables.reader import Reader
from .._participants.history import forward_filled
from .._types import Net
from .stored import get_series

_COLUMNS = {
    "step": int,
    "table": object,
    "element": int,
    "name": object,
    "action": object,
    "cost": float,
}


def switch_moves(net: Net) -> pd.DataFrame:
    """Return a row for each move in a cleared net. An outage is no move."""
    moves = []
    for table, index in controlled_rows(net).items():
        if (column := STATE[table]) not in net[f"res_{table}"]:
            continue
        reader, rows = Reader(net), net[table].loc[index]
        plan = reader.profiles.get((table, column), pd.DataFrame(index=reader.steps))
        states = get_series(net, f"res_{table}", column).reindex(columns=index).to_numpy()
        is_out = plan.reindex(columns=index).to_numpy() == 0
        start = flags(rows, column, True) | index.isin(plan.columns)
        changes = np.diff(forward_filled(start, np.where(is_out, np.nan, states)), axis=0)
        costs, names = reader.series(table, MOVE_COST, index), names_of(rows)
        for step, at in np.argwhere(changes):
            action = "close" if changes[step, at] > 0 else "open"
            moves.append((step, table, index[at], names.iloc[at], action, costs[step, at]))
    found = pd.DataFrame(moves, columns=list(_COLUMNS)).astype(_COLUMNS)
    return found.sort_values(["step", "action"], kind="stable", ignore_index=True)
