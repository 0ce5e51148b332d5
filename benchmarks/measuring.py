"""Timing a clearing by stage, each case in a fresh process so that its peak memory is its own."""

import logging
import multiprocessing
import pkgutil
import re
import time
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np

import pp_dlmp as dlmp

STAGES = {
    "read": ["_run_market.read_market"],
    "build": ["_clearing.central.build_market_model", "_clearing.condensed.add_grid_users"],
    "solve": [
        "_optimise.solvers.conic._run_clarabel",
        "_optimise.solvers.nonlinear.NonlinearProgram.solve",
        "_optimise.solvers.interior.InteriorPoint._iterate",
    ],
    "power flows": [
        "_grid.nodal.flow.PowerFlow.solve_voltages",
        "_grid.nodal.flow.PowerFlow.solve_prices",
    ],
    "AC check": [
        "_grid.balanced.grid.BalancedGrid.verify",
        "_grid.three_phase.grid.ThreePhaseGrid.verify",
    ],
    "results": ["_run_market.assemble"],
}


def hush():
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")


def in_fresh_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), hush) as pool:
        return pool.submit(function, *arguments).result()


def peak_gb():
    """Read Linux's high-water mark; getrusage would count the parent's peak too."""
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return int(found[1]) * 1024 / 1e9 if found else np.nan


def timed(function, *arguments, repeats=1, clock=time.perf_counter, **options):
    """Return the median seconds and the last result. Several repeats follow one warm-up."""
    seconds = []
    for _ in range(repeats + (repeats > 1)):
        start = clock()
        result = function(*arguments, **options)
        seconds.append(clock() - start)
    return float(np.median(seconds[-repeats:])), result


cpu_timed = partial(timed, clock=time.process_time)


def clear_by_stage(net, repeats=1, clock=time.perf_counter, **options):
    """Return run_market's seconds, a line on its stages, and its result."""
    spent = Counter()

    def clocked(stage, function):
        def call(*arguments, **options):
            start, counted = clock(), spent.total()
            try:
                return function(*arguments, **options)
            finally:
                within = spent.total() - counted  # the power flows run inside a solve
                spent[stage] += clock() - start - within

        return call

    def clear():
        spent.clear()
        return dlmp.run_market(net, **options)

    with ExitStack() as patches:
        for stage, names in STAGES.items():
            for path, _, name in (name.rpartition(".") for name in names):
                owner = pkgutil.resolve_name(f"pp_dlmp.{path}")
                patches.enter_context(
                    mock.patch.object(owner, name, clocked(stage, getattr(owner, name)))
                )
        seconds, result = timed(clear, repeats=repeats, clock=clock)
    spent["the rest"] = seconds - sum(spent.values())
    return (
        seconds,
        ", ".join(f"{stage} {spent[stage]:.2f}" for stage in (*STAGES, "the rest")),
        result,
    )


def price_difference(ours, theirs):
    """Return the largest difference as a share of the mean price."""
    return float(np.nanmax(np.abs(np.asarray(ours) - theirs)) / np.nanmean(np.abs(ours)))
