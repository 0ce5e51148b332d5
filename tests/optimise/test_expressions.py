"""Array expressions against NumPy, and the rows that they become against Pyomo."""

import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose
from random_nets import random_net

import pp_dlmp as dlmp
from pp_dlmp._market.model import build_market_model
from pp_dlmp._market.reading import read_market
from pp_dlmp._optimise.blocks import write_out
from pp_dlmp._optimise.expressions import Expression
from pp_dlmp._optimise.solvers.compiler import Compiled


@pytest.mark.parametrize("seed", range(5))
def test_expressions_compute_what_numpy_does(seed):
    random = np.random.default_rng(seed)
    x, columns = random.normal(size=30), random.integers(-1, 30, (2, 4, 5))
    a, b = map(Expression.of_columns, columns)
    one, other = np.where(columns < 0, 0, x[columns])
    factor, picks = random.integers(-2, 3, 5), random.integers(0, 5, 7)
    given = np.where(random.random((4, 5)) < 0.3, 9.0, np.nan)
    pairs = [
        (2 - factor * a + b / 4, 2 - factor * one + other / 4),
        ((a + b - 1) * (factor * b + 3), (one + other - 1) * (factor * other + 3)),
        (((a - b) ** 2)[:, picks], ((one - other) ** 2)[:, picks]),
        ((a + 1).previous(given), np.where(np.isnan(given), np.roll(one + 1, 1, 0), given)),
        ((a + 1).sum_by(picks[:5] % 2, 2), (one + 1) @ np.eye(2)[picks[:5] % 2]),
        (a.sum_by(np.array([0, 0, 1, 1]), 2, axis=0), one.reshape(2, 2, 5).sum(axis=1)),
        ((a * b).sum(), [(one * other).sum()]),
    ]
    for expression, expected in pairs:
        assert_allclose(expression.value(x), expected, atol=1e-12)


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize(
    "build", [lambda: random_net(3, loops=2), lambda: dlmp.paper_case(steps=4, step_hours=6)]
)
def test_pyomo_works_out_the_written_rows_as_the_bridge_does(build, exact):
    model = build_market_model(
        read_market(build(), branch_limits="mva")[0], exact=exact, screen=False
    )
    compiled = Compiled(model)
    write_out(model)
    x = np.random.default_rng(0).normal(size=len(compiled.cells))
    for cell, value in zip(compiled.cells, x, strict=True):
        cell.set_value(value, skip_validation=True)
    rows, values = compiled.rows, compiled.rows.values(x)
    ours = np.minimum(values - rows.lower, rows.upper - values)
    assert_allclose([row.slack() for row in compiled.pyomo_rows()], ours, atol=1e-8)
    assert pyo.value(model.cost) == pytest.approx(compiled.objective.value(x))
