"""`pp-dlmp envelopes`: what each customer may import and export at each step."""

from argparse import Namespace

from .._envelopes.csv_file import by_customer_and_time
from .._envelopes.run import run_envelopes
from .._errors import InfeasibleError, InputError
from .._inputs.tables.cells import names_of
from .._types import Net
from .inputs import build_net, clearing_options, given, input_files
from .outputs import Outputs

_TABLES = {
    "envelopes": by_customer_and_time,
    "broken_limits": lambda envelopes: envelopes.broken_limits,
    "assumed": lambda envelopes: envelopes.assumed,
}


def execute(args: Namespace) -> None:
    outputs = Outputs(args.out, args.format, input_files(args), _TABLES)
    net = build_net(args)
    index = args.index and [row_called(net, args.table, text, "--index") for text in args.index]
    options = given(args, "fairness") | clearing_options(args)
    envelopes = run_envelopes(net, args.table, index, **options)
    tables = ((name, table(envelopes)) for name, table in _TABLES.items())
    print(envelopes, outputs.write_answer(envelopes, tables), sep="\n")
    if len(envelopes.broken_limits):
        raise InfeasibleError("Even envelopes of zero break a limit; broken_limits says which.")


def row_called(net: Net, table: str, text: str, flag: str) -> int:
    """An index goes before a name."""
    names = names_of(net[table]) if table in net else {}
    found = [row for row, _ in names.items() if str(row) == text]
    found = found or [row for row, name in names.items() if name == text]
    if len(found) != 1:
        fault = f"{len(found)} rows of net.{table} have" if found else f"no row of net.{table} has"
        raise InputError(f"{flag}: {fault} the index or name {text!r}. Give a row's index.")
    return int(found[0])
