"""A place where a grid model can leave work for a study's next day."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class _Shared(threading.local):
    """Each worker has its own, since pandapower's nets cannot be shared between threads."""

    def __init__(self) -> None:
        self.items: dict[str, Any] = {}
        self.is_on = False


_SHARED = _Shared()


@contextmanager
def sharing_between_days() -> Iterator[None]:
    was_on, _SHARED.is_on = _SHARED.is_on, True
    try:
        yield
    except BaseException:  # which may have left a power flow half done
        forget_shared()
        raise
    finally:
        _SHARED.is_on = was_on


def shared_items() -> dict[str, Any] | None:
    return _SHARED.items if _SHARED.is_on else None


def forget_shared() -> None:
    _SHARED.items = {}
