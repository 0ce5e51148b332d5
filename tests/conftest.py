"""Shared fixtures, and set-up that makes the tests quicker."""

import copy
import functools
import gc
import io
import os
import pickle

# The tests run in one process per core, where the threads of BLAS would only fight each other.
for _name in "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS":
    os.environ.setdefault(_name, "1")

import pandapower as pp  # noqa: E402
import pandapower.networks as pn  # noqa: E402
import pandas as pd  # noqa: E402
import pytest  # noqa: E402
import simbench  # noqa: E402


def _built_once(build):
    """Return a fresh copy each time, which is ten times as quick as building or parsing it."""
    made = {}

    @functools.wraps(build)
    def copy_of(*arguments, **options):
        if (key := repr((arguments, options))) not in made:
            # Copying joins a table's columns into blocks, which makes each later copy quicker.
            made[key] = pickle.dumps(copy.deepcopy(build(*arguments, **options)))
        return pickle.loads(made[key])

    return copy_of


pp.pandapowerNet.create_dataframes = staticmethod(_built_once(pp.pandapowerNet.create_dataframes))
simbench.get_simbench_net = _built_once(simbench.get_simbench_net)
for _name in "case33bw", "create_cigre_network_mv", "mv_oberrhein", "example_multivoltage":
    setattr(pn, _name, _built_once(getattr(pn, _name)))

_read_json = pd.read_json
_read_empty_table = _built_once(lambda text, **options: _read_json(io.StringIO(text), **options))


def _read_json_quickly(source, **options):
    """pandapower spends most of from_json on its dozens of empty tables."""
    if isinstance(source, io.StringIO) and source.getvalue().endswith('"data":[]}'):
        return _read_empty_table(source.getvalue(), **options)
    return _read_json(source, **options)


pd.read_json = _read_json_quickly


def pytest_collection_finish():
    gc.freeze()  # the collector need not search the imported modules again and again
    gc.set_threshold(100_000)  # nor the tests' cached results


def pytest_addoption(parser):
    parser.addoption("--thorough", action="store_true", help="also run the tests marked thorough")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--thorough"):
        extra = [item for item in items if item.get_closest_marker("thorough")]
        config.hook.pytest_deselected(items=extra)
        items[:] = [item for item in items if not item.get_closest_marker("thorough")]


@pytest.fixture
def write(tmp_path):
    def write(*lines):
        path = tmp_path / "file.csv"
        path.write_text("\n".join(lines) + "\n", encoding="utf-8")
        return path

    return write
