"""Warning where a power-flow option of the user's would make runpp differ from the market."""

import inspect

import numpy as np
import pandapower as pp

from .._inputs.tables.cells import flags
from .._inputs.tables.findings import Finding
from .._inputs.tables.reader import Reader
from .._inputs.tables.spelling import likely_names
from .unused_columns import Live

_OF_THE_MODEL = ("trafo3w_losses", "switch_rx_ratio", "neglect_open_switch_branches")
_CLIPPED = {"enforce_p_lims": "p_mw", "enforce_q_lims": "q_mvar"}


def note_options_set_aside(reader: Reader, live: Live) -> None:
    options = reader.net.user_pf_options

    def note(option: str, problem: str, remedy: str) -> None:
        reader.findings.notes.append(Finding("user_pf_options", option, (), problem, remedy))

    if options.get("distributed_slack"):
        problem = "is set aside, since the market shares the power out by price"
        note("distributed_slack", problem, "Give the gens limits and cost rows, and switch it off")
    for option, usual in (("ac", True), ("mode", "pf")):
        if options.get(option, usual) != usual:
            note(option, "is set aside, since the market is cleared and checked in AC", "Remove it")
    known = [*inspect.signature(pp.runpp).parameters, *_OF_THE_MODEL]
    for option in options:
        is_known = option in known or str(option).startswith(("init_", "tdpf_"))
        if not is_known and (likely := likely_names(str(option), known)):
            note(option, "is no option of runpp", f"Use {' or '.join(likely)} if you meant that")
    for option, column in _CLIPPED.items():
        for table in ("sgen", "gen") if options.get(option) else ():
            _note_unclipped(reader, live, option, table, column)


def _note_unclipped(reader: Reader, live: Live, option: str, table: str, column: str) -> None:
    rows = reader.net[table].loc[live(table)]
    fixed = rows.index[~flags(rows, "controllable", table == "gen")]
    value, low, high = (reader.peek(table, end + column, fixed) for end in ("", "min_", "max_"))
    problem = f"lies outside its limits, and the market sets {option} aside and does not clip it"
    remedy = "Bring it within them, or make the element controllable"
    outside = (value < low) | (value > high)
    if (table, column) == ("gen", "q_mvar"):
        problem = f"with {option}, runpp gives up vm_pu at a reactive limit; the market holds both"
        remedy = "Set controllable=True, with equal limits on its active power, to free the voltage"
        outside, column = np.isfinite(low) | np.isfinite(high), "vm_pu"
    reader.findings.note(table, column, fixed[outside.any(axis=0)], problem, remedy)
