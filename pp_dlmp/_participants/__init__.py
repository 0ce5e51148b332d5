"""The kinds of market participant: one module each, found without being listed anywhere."""

import importlib
import pkgutil
from functools import cache

from .base import Participants


@cache
def _import_all() -> None:
    for module in pkgutil.iter_modules(__path__):
        importlib.import_module(f"{__name__}.{module.name}")


def kinds() -> list[type[Participants]]:
    _import_all()
    return [Participants.registry[name] for name in sorted(Participants.registry)]
