"""The sheet of what could be built."""

from .._errors import InputError
from .._inputs.files.cells import fold
from .._inputs.market.investments import TABLES, home_of, set_investment
from .entries import Entry
from .rows_to_net import Writer

_NAMED = {fold(name): name for name in TABLES} | {"battery": "storage", "transformer": "trafo"}


def add_investment(writer: Writer, entry: Entry) -> None:
    values = entry.values
    if (table := _NAMED.get(fold(values.get("table", "")))) is None:
        raise entry.error("table", "cannot be built", f"Give one of {', '.join(TABLES)}")
    for name in (name for name in ("element", "cost_per_year") if name not in values):
        raise entry.error(name, "is empty", "Fill it in")
    for name in ("cost_per_year", "max_units", "whole"):
        if not isinstance(values.get(name, 0.0), int | float):
            raise entry.error(name, "cannot vary by step", "Give one number")
    index = writer.find(entry, "element", home_of(table))
    cost, most, whole = values["cost_per_year"], values.get("max_units"), bool(values.get("whole"))
    try:
        set_investment(writer.net, table, index, cost, max_units=most, whole=whole)
    except InputError as error:
        assert error.findings is not None
        column, problem, remedy = error.findings.iloc[0][["column", "problem", "remedy"]]
        if column in values:
            raise entry.error(column, problem, remedy) from None
        raise entry.error("element", f"its {column} {problem}", remedy) from None
