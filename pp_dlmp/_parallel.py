"""Running pure functions here, on a concurrent.futures executor or on a Dask client."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from itertools import islice
from typing import Any, TypeVar

from ._errors import InputError, warn
from ._solve.deadline import Deadline

Key = TypeVar("Key")
_POLL_S = 1.0


def _is_lost_worker(error: BaseException) -> bool:
    return (
        isinstance(error, BrokenExecutor | CancelledError) or type(error).__name__ == "KilledWorker"
    )


class Workers:
    """Work that a lost worker leaves undone is done here, so a loss costs only time."""

    def __init__(self, executor: Any = None) -> None:
        self.count = 1 if executor is None else getattr(executor, "_max_workers", 8)
        if hasattr(executor, "get_executor"):  # a Dask client, which also retries on its own
            self.count = max(sum(executor.nthreads().values()), 1)
            executor = executor.get_executor(pure=False)
        if executor is not None and not hasattr(executor, "submit"):
            raise InputError("executor must be a concurrent.futures executor or a Dask client.")
        self._executor = executor

    def run(
        self,
        function: Callable[..., Any],
        jobs: Iterable[tuple[Key, tuple[Any, ...]]],
        deadline: Deadline,
    ) -> Iterator[tuple[Key, Any]]:
        """Yield each job's key and `function(*arguments)` as it ends; few are drawn ahead."""
        waiting = iter(jobs)
        running: dict[Future[Any], tuple[Key, tuple[Any, ...]]] = {}
        try:
            while True:
                drawn = list(islice(waiting, max(2 * self.count - len(running), 0)))
                if not drawn and not running:
                    return
                for key, arguments in drawn:
                    if (future := self._submit(function, arguments)) is None:
                        yield key, function(*arguments)
                    else:
                        running[future] = key, arguments
                deadline.check()
                for future in wait(running, _POLL_S, FIRST_COMPLETED).done:
                    key, arguments = running.pop(future)
                    yield key, self._result(future, function, arguments)
        finally:
            for future in running:
                future.cancel()

    def _submit(
        self, function: Callable[..., Any], arguments: tuple[Any, ...]
    ) -> Future[Any] | None:
        try:
            return None if self._executor is None else self._executor.submit(function, *arguments)
        except BrokenExecutor:
            self._give_up()
            return None

    def _result(
        self, future: Future[Any], function: Callable[..., Any], arguments: tuple[Any, ...]
    ) -> Any:
        try:
            return future.result()
        except Exception as error:
            if not _is_lost_worker(error):
                raise
            if isinstance(error, BrokenExecutor):
                self._give_up()
        return function(*arguments)

    def _give_up(self) -> None:
        if self._executor is not None:
            self._executor = None
            warn(
                "The executor lost a worker and takes no more work. The rest runs in this process."
            )
