"""From the NET argument to a pandapower net."""

import inspect
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from difflib import get_close_matches
from pathlib import Path
from xml.etree.ElementTree import ParseError, fromstring
from zipfile import BadZipFile, ZipFile

import pandapower as pp
import pandapower.networks
import pandas as pd

from .._errors import InputError
from .._inputs.files.cells import fold
from .._inputs.tables.cells import check_format
from .._studies.paper.case import paper_case
from .._types import Net
from .._workbook.sheets import role_of
from .net_files import read_net_file

_SIMBENCH_CODE = re.compile(r"\d-[A-Za-z_]+-.*-\d-(no_)?sw")
_OTHER_FORMATS = (".p", ".pkl", ".pickle", ".db", ".sqlite", ".mat", ".xls")
_MOST_BYTES = 1 << 22  # of a workbook's list of sheets
_SAVE_IT = "Give a file saved by pandapower's to_json or to_excel."


def is_market(name: str) -> bool:
    """Tell a market's workbook or folder from a net, whose workbook has a sheet of buses."""
    with suppress(OSError, BadZipFile, KeyError, ParseError):  # load_net says what is wrong
        if Path(name).is_dir():
            sheets = [file.stem for file in Path(name).glob("*.csv")]
        else:
            with ZipFile(name) as book, book.open("xl/workbook.xml") as contents:
                found = fromstring(contents.read(_MOST_BYTES)).iterfind(".//{*}sheet")
                sheets = [sheet.get("name", "") for sheet in found]
        return "bus" not in sheets and any(role_of(fold(sheet)) for sheet in sheets)
    return False


def load_net(name: str | None, encoding: str | None, allowed_modules: Sequence[str] = ()) -> Net:
    """A file goes before a built-in net of the same name. Without a name, the net is empty."""
    if name is None:
        return pp.create_empty_network()
    built_in = _built_in_nets()
    try:
        if Path(name).is_file():
            is_other = Path(name).suffix.lower() in _OTHER_FORMATS
            net = None if is_other else read_net_file(Path(name), encoding, allowed_modules)
        elif name in built_in:
            net = built_in[name]()
        elif _SIMBENCH_CODE.fullmatch(name):
            net = _simbench_net(name)
        else:
            close = get_close_matches(name, built_in, 1, cutoff=0.75)
            remedy = f"Did you mean {close[0]}?" if close else _SAVE_IT
            raise InputError(f"{name}: there is no such file or built-in net. {remedy}")
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{name}: {error.strerror or error}. Check the path.") from error
    except Exception as error:  # pandapower's readers fail in many ways
        raise InputError(f"{name}: no net can be read ({error!s:.200}). {_SAVE_IT}") from error
    if not (isinstance(net, pp.pandapowerNet) and isinstance(net.get("bus"), pd.DataFrame)):
        raise InputError(f"{name}: this is not a pandapower net. {_SAVE_IT}")
    check_format(net)
    return net


def _built_in_nets() -> dict[str, Callable[[], Net]]:
    functions = inspect.getmembers(pandapower.networks, inspect.isfunction)
    examples = {name: f for name, f in functions if f.__module__.startswith("pandapower.networks")}
    return examples | {"paper": paper_case}


def _simbench_net(code: str) -> Net:
    try:
        import simbench
    except ImportError:
        raise InputError(f"{code} needs the simbench package: pip install simbench.") from None
    if code not in simbench.collect_all_simbench_codes():
        raise InputError(f"{code} is no SimBench code. Give one such as 1-LV-rural1--0-sw.")
    return simbench.get_simbench_net(code)
