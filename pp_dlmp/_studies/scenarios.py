"""Clearing many independent days or scenarios, here or on other processes."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sized
from contextlib import nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any

from .._clearing.progress import progress_bar
from .._clearing.workers import Workers
from .._errors import InputError, MarketError, held_warnings
from .._grid.cache import GridCache
from .._inputs.series.horizon import read_horizon
from .._inputs.tables.cells import check_format, working_copy
from .._inputs.tables.findings import Findings
from .._inputs.tables.reader import all_profiles
from .._market.reading import read_market
from .._optimise.solvers.deadline import Deadline
from .._run_market import clear_net
from .._types import Net
from . import released_parts
from .digest import digest_of
from .fingerprint import PREFIX, inputs_digest
from .folder import Facts, Folder
from .hook_rows import hook_rows
from .part_files import Part, cleared_part, uncleared_part
from .study import Study, finish, warn_once


def run_scenarios(
    nets: Iterable[Net | tuple[Any, Net]] | Mapping[Any, Net],
    folder: str | Path,
    *,
    executor: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Study:
    """Clear several nets independently, and collect their results.

    A net that does not clear is recorded in the study's summary, and the run goes on.

    Args:
        nets: Nets, (label, net) pairs as from `split_days`, or a mapping from labels to nets. With
            a generator, only a few are in memory at a time. The nets are not changed.
        folder: The folder for the finished scenarios. The same call resumes a stopped run from it.
        executor: A `concurrent.futures` executor or a Dask client, to clear nets in parallel. By
            default they are cleared one by one in this process.
        progress: Whether to show a progress bar. By default it is shown in a terminal.
        **options: Arguments for `run_market`.

    Returns:
        The study, with one part for each net.

    Raises:
        InputError: The folder holds results for other inputs or options.

    Example:
        >>> study = run_scenarios({"today": net, "more PV": sunny}, "cases")  # doctest: +SKIP
        >>> study.summary  # doctest: +SKIP
    """
    if isinstance(nets, Mapping) and "bus" in nets:
        raise InputError(
            "run_scenarios takes several nets. For one net's days, give split_days(net)."
        )
    total = len(nets) if isinstance(nets, Sized) else None
    store, count, cache = Folder(folder), 0, GridCache()
    told: set[str] = set()

    def jobs(bar: Any) -> Iterator[tuple[tuple[int, Any], tuple[Any, ...]]]:
        nonlocal count
        for number, item in enumerate(nets.items() if isinstance(nets, Mapping) else nets):
            label, net = item if isinstance(item, tuple) else (number, item)
            check_format(net)
            count = number + 1
            with held_warnings() as messages:
                facts = store.stored(number, partial(_matches, net, options))
            if facts is None:
                private = working_copy(net)
                private.pop("profiles", None)  # SimBench's whole year
                key = number, label if isinstance(label, int) else str(label)
                yield key, (private, options, cache if executor is None else None)
            else:
                warn_once([*messages, *facts.get("warnings", [])], told)
                bar.update()

    # pandas swaps the process's warning filters in and out, which threads can leave half undone.
    filters = nullcontext() if executor is None else warnings.catch_warnings()
    with filters, progress_bar(progress, "Scenarios", total=total) as bar:
        for (number, label), part in Workers(executor).run(_clear, jobs(bar), Deadline()):
            warn_once(store.write(number, part, label=label)["warnings"], told)
            bar.update()
    return finish(store, count)


def _clear(net: Net, options: dict[str, Any], cache: GridCache | None) -> Part:
    """The part takes its warnings along, since those of another process would be lost."""
    inputs = _fingerprint(net, options)
    with held_warnings() as messages:
        try:
            result = clear_net(net, cache=cache, progress=False, **options)
            part = cleared_part(result, len(result.steps))
        except MarketError as error:
            part = uncleared_part(error)
    part.facts.update(inputs=inputs, warnings=messages)
    return part


def _matches(net: Net, options: dict[str, Any], facts: Facts) -> bool:
    if facts["inputs"].startswith(PREFIX):
        return bool(facts["inputs"] == _fingerprint(net, options))
    return released_parts.matches(facts["inputs"], net, options)


def _fingerprint(net: Net, options: dict[str, Any]) -> str:
    facts: list[Any] = []
    with suppress(InputError), held_warnings():
        horizon = read_horizon(net)
        profiles = all_profiles(net, horizon, Findings())
        facts.append(inputs_digest(net, profiles, options, horizon.steps))
        if options.get("hook") is not None:
            facts.append(hook_rows(read_market(net, **options)[0], options["hook"]))
    return PREFIX + digest_of(facts)
