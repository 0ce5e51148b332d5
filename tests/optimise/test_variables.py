"""A variable's arrays and its Pyomo cells tell the same, whichever is used first."""

import numpy as np
import pyomo.environ as pyo
import pytest
import reference_days
from checks import short_feeder
from numpy.testing import assert_allclose, assert_array_equal

import pp_dlmp as dlmp
from pp_dlmp._optimise.blocks import Model
from pp_dlmp._optimise.components import Variable
from pp_dlmp._optimise.expressions import squares
from pp_dlmp._optimise.solvers.compiler import Compiled
from pp_dlmp._optimise.solvers.deadline import Deadline
from pp_dlmp._optimise.solvers.solving import solve_convex

NAN, INF = np.nan, np.inf


def small_model():
    """x is as near to 3 as it can be. Element 7 has none at step 1, and x[4, 0] is fixed."""
    model = Model("small")
    block = model.add_block("unit", 2, np.array([7, 4]))
    where, fixed = [[True, True], [False, True]], [[NAN, 1.0], [NAN, NAN]]
    x = block.add_variable("x", where=where, fixed=fixed, lower=0, upper=5)
    model.add_cost(squares(1.0, x - 3))
    return model, x


@pytest.mark.parametrize("cells_made_after", range(5))
def test_it_does_not_matter_when_the_cells_are_made(cells_made_after):
    model, x = small_model()
    compiled = Compiled(model)
    changes = [
        lambda: x.fix([[2.0, NAN], [9.0, 4.0]]),
        lambda: x.unfix(np.array([[True, False], [True, False]])),
        lambda: x.start_at(np.full((2, 2), 0.5)),
        lambda: assert_array_equal(compiled.start(), [0.5, 1, 4]),
        lambda: solve_convex(compiled, Deadline()),
    ]
    for number, change in enumerate(changes):
        change()
        if number == cells_made_after:
            assert list(model.unit.x) == [(7, 0), (4, 0), (4, 1)]
    assert_allclose(x.values(), [[3, 1], [0, 4]], atol=1e-6)
    assert_array_equal(x.is_fixed(), [[False, True], [True, True]])
    rows, cells = compiled.constraints(), model.unit.x.values()
    assert_array_equal([rows.x_lower, rows.x_upper], [[0, 1, 4], [5, 1, 4]])
    found = [(cell.value, cell.fixed, *cell.bounds) for cell in cells]
    assert_allclose(found, [(3, 0, 0, 5), (1, 1, 0, 5), (4, 1, 0, 5)], atol=1e-6)


def test_edits_of_the_cells_reach_a_model_that_is_already_compiled():
    model, x = small_model()
    compiled, cells = Compiled(model), model.unit.x
    assert cells[7, 0].value is None
    cells[7, 0].setub(2)
    cells[4, 0].unfix()
    cells[4, 1].fix(0.25)
    assert_array_equal(x.is_fixed(), [[False, False], [True, True]])
    assert_array_equal(x.values(), [[NAN, 1], [0, 0.25]])
    solve_convex(compiled, Deadline())
    assert_allclose([cell.value for cell in cells.values()], [2, 3, 0.25], atol=1e-6)


@pytest.mark.parametrize(
    "count",
    [
        lambda m: len(m.unit.x),
        lambda m: len(m.unit.x.index_set()),
        lambda m: len(list(m.unit.x[:, :])),
        lambda m: len(pyo.Reference(m.unit.x)),
        lambda m: len(list(m.component_data_objects(pyo.Var))),
        lambda m: len(m.clone().unit.x),
    ],
)
def test_any_use_of_the_component_finds_its_cells(count):
    assert count(small_model()[0]) == 3


def test_the_arrays_that_a_variable_returns_are_copies():
    _, x = small_model()
    x.values()[:], x.is_fixed()[:] = 8.0, False
    assert_array_equal(x.bounds(), [[0, 1, 0], [5, 1, 5]])


def test_later_changes_leave_the_compiled_rows_as_they_were():
    model, x = small_model()
    cap = model.unit.require("cap", x <= 2, x.present)
    compiled = Compiled(model)
    cap.relation, cap.where = x <= 1, ~x.present
    model.unit.add_variable("y")
    assert_array_equal(compiled.constraints().upper, [2, 2, 2])
    assert_array_equal(compiled.rows.x_upper, [INF] * 3)


@pytest.mark.parametrize(
    "options", [{"engine": "full"}, {"engine": "condensed"}, {"method": "admm"}]
)
def test_a_clearing_without_a_hook_makes_no_cells(options, monkeypatch):
    monkeypatch.setattr(Variable, "_make_cells", lambda _: pytest.fail("cells were made"))
    net = short_feeder([40, -50, 140, 90])
    dlmp.create_battery(net, 2, 0.2, 0.5)
    assert dlmp.run_market(net, **options).ac_check.passed


def test_a_hooks_model_holds_the_solution_afterwards():
    net, models = reference_days.pooled(), []
    dlmp.run_market(net, hook=models.append)
    bought = [cell.value for cell in models[-1].ext_grid.p[0, :]]
    assert_allclose(bought, dlmp.get_series(net, "res_ext_grid", "p_mw")[0], atol=1e-5)
