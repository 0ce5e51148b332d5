"""Clarabel's factorisation is chosen by the fill-in, and changes no result."""

import clarabel
import numpy as np
import pytest
import reference_days
from checks import price_error
from scipy import sparse

import pp_dlmp as dlmp
from pp_dlmp._optimise.solvers import conic


@pytest.fixture
def used(monkeypatch):
    """The name and the threads of each solve's linear solver."""
    found, choose = [], conic._fastest_solver

    def noting(*arguments):
        solver = choose(*arguments)
        found.append((solver.get_info().linsolver.name, solver.get_info().linsolver.threads))
        return solver

    monkeypatch.setattr(conic, "_fastest_solver", noting)
    return found


def test_a_day_with_few_stores_is_left_to_qdldl(used):
    net = reference_days.pooled()
    dlmp.run_market(net, engine="full")
    assert set(used) == {("qdldl", 1)}
    assert price_error(net, reference_days.expected_prices("pooled")) < 1e-3


def test_much_fill_in_goes_to_faer_on_one_thread(used):
    """The point of A x = b that is nearest to zero, where A links the variables at random."""
    random = np.random.default_rng(0)
    matrix = random.normal(size=(400, 800)) * (random.random((400, 800)) < 0.012)
    sides = matrix @ random.normal(size=800)
    hessian = sparse.identity(800, format="csc")
    program = hessian, np.zeros(800), sparse.csc_matrix(matrix), sides, [clarabel.ZeroConeT(400)]
    solution = conic._run_clarabel(program, {}, conic.Deadline())
    assert used == [("faer", 1)]
    np.testing.assert_allclose(solution.x, np.linalg.lstsq(matrix, sides)[0], atol=1e-6)
