"""What more room in the grid's binding limits is worth, in the units in which planners buy it."""

import numpy as np
import pandas as pd

from .._inputs.grid.set_limits import switch_loading_limits
from .._inputs.tables.cells import names_of
from .._inputs.tables.reader import Reader
from .._optimise.limits import BRANCH, GRID_KINDS
from .._types import Array, Net

COLUMNS = ["kind", "table", "column", "element", "name", "step", "value"]


def limit_values(net: Net, limits: pd.DataFrame) -> pd.DataFrame:
    """Return a row a binding limit and step, with the `value` of one more MVA or other unit."""
    binding = limits[limits["kind"].isin(GRID_KINDS)]
    table = binding.groupby([*COLUMNS[:4], "step"], as_index=False)["shadow_price"].sum()
    table = table.astype({"step": int}).assign(name="", value=table["shadow_price"])
    reader = Reader(net) if len(table) else None
    for (kind, name), rows in table.groupby(["kind", "table"]):
        assert reader is not None
        elements = pd.Index(rows["element"])
        table.loc[rows.index, "name"] = names_of(reader.net[name]).loc[elements].to_numpy()
        if kind == BRANCH:
            index = elements.unique()
            cells = rows["step"].to_numpy(), index.get_indexer(elements)
            table.loc[rows.index, "value"] *= _percent_per_mva(reader, str(name), index)[cells]
    return table[COLUMNS]


def _percent_per_mva(reader: Reader, table: str, index: pd.Index) -> Array:
    """Return how much of max_loading_percent gives the room that one more MVA of rating does."""

    def cells(*columns: str) -> Array:
        return np.prod([reader.peek(table, column, index) for column in columns], axis=0)

    if table == "switch":
        kv = reader.net.bus["vn_kv"].loc[reader.net.switch.loc[index, "bus"]].to_numpy()
        return switch_loading_limits(reader, index) / (np.sqrt(3) * kv * cells("in_ka"))
    if table == "line":
        kv = reader.net.bus["vn_kv"].loc[reader.net.line.loc[index, "from_bus"]].to_numpy()
        rating_mva = np.sqrt(3) * kv * cells("max_i_ka", "df", "parallel")
    else:
        rating_mva = cells("sn_mva", "df", "parallel") if table == "trafo" else cells("sn_hv_mva")
    return cells("max_loading_percent") / rating_mva
