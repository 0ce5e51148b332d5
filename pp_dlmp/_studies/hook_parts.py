"""Taking a hook apart into its code and the values that it reads, to tell whether it changed."""

import dis
import sys
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

_MUTATING_METHODS = {"append", "extend", "add", "update", "insert", "pop", "setdefault"}
_SETS_AN_ITEM = {"STORE_SUBSCR", "COPY", "DUP_TOP_TWO"}  # x[key] = ..., and x[key] += ...
_DEEPEST = 6  # levels of objects


def parts_of(value: Any) -> Any:
    """Return plain values and further functions; any other object only gives its name."""
    if isinstance(value, partial):
        return [_with_values(value.func, [value.args, value.keywords])]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_names, value.co_consts]
    if isinstance(value, MethodType):
        return _with_values(value.__func__, value.__self__)
    if isinstance(value, FunctionType) and not _is_installed(value):
        return _with_values(value, None)
    if callable(value) and isinstance(value.__call__, MethodType) and not isinstance(value, type):
        return value.__call__
    return getattr(value, "__name__", type(value).__name__)


def _with_values(function: Any, given: Any) -> Any:
    if not isinstance(function, FunctionType):
        return [function, given]
    code, names = function.__code__, _names_read(function.__code__)
    cells = zip(code.co_freevars, function.__closure__ or (), strict=True)
    known = function.__globals__ | {name: cell.cell_contents for name, cell in cells}
    own = {name: known[name] for name in names if name in known and known[name] is not function}
    return _opened([code, function.__defaults__, function.__kwdefaults__, own, given], names, 0)


def _opened(value: Any, names: set[str], depth: int) -> Any:
    """Put the attributes that the code names in place of each of the user's objects."""
    if isinstance(value, dict) and "bus" in value and "res_bus" in value:  # a net gains results
        value = {name: value[name] for name in names if name in value and "res_" not in name}
    if depth > _DEEPEST or isinstance(value, FunctionType | MethodType | partial):
        return value
    if isinstance(value, dict):
        return {key: _opened(own, names, depth + 1) for key, own in value.items()}
    if type(value) in (list, tuple):
        return [_opened(own, names, depth + 1) for own in value]
    if isinstance(value, SimpleNamespace | Namespace) or not _is_installed(value):
        found = {name: getattr(value, name) for name in names if hasattr(value, name)}
        return [value if callable(value) else None, _opened(found, names, depth + 1)]
    return value


def _is_installed(value: Any) -> bool:
    """Say whether this is, or is an instance from, Python or a package, rather than the user's."""
    owner = value if isinstance(value, type | FunctionType | ModuleType) else type(value)
    name = owner.__name__ if isinstance(owner, ModuleType) else str(owner.__module__)
    file = getattr(sys.modules.get(name), "__file__", None) or ""
    return name.partition(".")[0] in sys.stdlib_module_names or "-packages" in file


def _names_read(code: CodeType) -> set[str]:
    """Return the names that some code uses, but for those that it changes, such as a log."""
    steps = list(_instructions(code))
    changed = {step.argval for step in steps if step.opname.startswith("STORE_")}
    for step, following, third in zip(steps, steps[1:], steps[2:], strict=False):
        is_method = following.opname in ("LOAD_METHOD", "LOAD_ATTR")
        if (is_method and following.argval in _MUTATING_METHODS) or third.opname in _SETS_AN_ITEM:
            changed.add(step.argval if isinstance(step.argval, str) else None)
    return {step.argval for step in steps if isinstance(step.argval, str)} - changed


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)
