"""The convex QP that one linearisation of an estate gives, and one solve of it by each library.

A method that is built on a library would solve several of these for one clearing. The QP is as
small as it can well be: the users' rows are presolved, the reactive flows are constants, and only
the transformers and the voltages at the streets' ends have limits.
"""

from typing import NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from pp_dlmp._clearing.condensed import CondensedModel
from pp_dlmp._clearing.task import Task
from pp_dlmp._market.reading import read_market
from pp_dlmp._optimise.solvers.nonlinear import _Callbacks, _pounce
from pp_dlmp._optimise.solvers.presolve import Presolved
from pp_dlmp._optimise.solvers.programs import Constraints, Objective

TOLERANCE = 1e-6  # that of the condensed engine
_FLOW_MW, _SQUARED_VOLTAGE = 0.05, 0.05  # typical sizes


class Program(NamedTuple):
    """Equations and bounds, all of about unit size. `money` is the unit of the cost."""

    rows: Constraints
    cost: Objective
    money: float

    def summary(self, x):
        error = np.abs(self.rows.values(x) - self.rows.lower).max()
        return (
            f"{len(x):,} variables, {len(self.rows.lower):,} rows kept to {error:.0e}, "
            f"welfare {-self.money * self.cost.value(x):.4f}"
        )


def _branches(net):
    """Return each branch's buses, its impedance per unit of 1 MVA, and its limit in MVA."""
    line, trafo = net.line, net.trafo
    per_km = line["r_ohm_per_km"] + 1j * line["x_ohm_per_km"]
    z_line = per_km * line["length_km"] / net.bus["vn_kv"].to_numpy()[line["from_bus"]] ** 2
    x_percent = np.sqrt(trafo["vk_percent"] ** 2 - trafo["vkr_percent"] ** 2)
    z_trafo = (trafo["vkr_percent"] + 1j * x_percent) / 100 / trafo["sn_mva"]
    return (
        np.append(line["from_bus"], trafo["hv_bus"]),
        np.append(line["to_bus"], trafo["lv_bus"]),
        np.append(z_line, z_trafo),
        np.append(np.full(len(line), np.inf), trafo["sn_mva"] * net.ext_grid.at[0, "vm_pu"]),
    )


def linearised(net):
    """Return lossless branch flows (Baran and Wu), with the losses' cost in the objective."""
    market, _ = read_market(net)
    model = CondensedModel(Task(market))
    compiled, taken, steps = model.compiled, model.taken.real, market.horizon.steps
    is_coupled = abs(taken).sum(axis=0) > 0
    users = Presolved(
        compiled.constraints(), compiled.objective, compiled.typical, is_coupled, compiled.start()
    )
    demand = (model.demand + taken @ users.offset).reshape(steps, len(net.bus))
    demand[:, net.trafo["hv_bus"]] += net.trafo["pfe_kw"].to_numpy() / 1e3

    start, end, z, limit_mva = _branches(net)
    at = np.eye(len(net.bus))
    leaving = at[:, start] - at[:, end]
    beyond = np.linalg.inv(-leaving[1:]).round()  # branches x buses, without the source
    q = demand.imag[:, 1:] @ beyond.T
    ends = np.setdiff1d(end, start)
    paths = beyond[:, ends - 1].T

    def each_step(block):
        return sparse.kron(sparse.eye_array(steps), sparse.csr_array(block), "csr")

    # The variables are the users', the active flows, and the squared voltages at the ends.
    drops = each_step(2 * paths * z.real * _FLOW_MW / _SQUARED_VOLTAGE)
    matrix = sparse.block_array(
        [
            [users.constraints.linear, None, None],
            [taken @ users.basis / _FLOW_MW, each_step(leaving), None],
            [None, drops, sparse.eye_array(drops.shape[0])],
        ],
        format="csr",
    )
    matrix.eliminate_zeros()
    source = net.ext_grid.at[0, "vm_pu"] ** 2
    sides = np.concatenate(
        [
            users.constraints.lower,
            -demand.real.ravel() / _FLOW_MW,
            -2 * (q * z.imag @ paths.T).ravel() / _SQUARED_VOLTAGE,
        ]
    )
    most = np.sqrt(limit_mva**2 - q**2).ravel() / _FLOW_MW
    low, high = (
        np.tile(net.bus.loc[ends, column] ** 2 - source, steps) / _SQUARED_VOLTAGE
        for column in ("min_vm_pu", "max_vm_pu")
    )
    lower = np.concatenate([users.constraints.x_lower, -most, low])
    upper = np.concatenate([users.constraints.x_upper, most, high])

    # The price's magnitude keeps the QP convex on any day.
    price = np.abs(model.loading.price) * market.horizon.step_hours
    worth = np.outer(price, z.real) / source
    curvature = np.append(2 * worth.ravel() * _FLOW_MW**2, 0 * low)
    money = model.usual_price * _FLOW_MW / 10
    cost = Objective(
        np.append(users.objective.linear, 0 * curvature) / money,
        sparse.block_diag([users.objective.hessian, sparse.diags_array(curvature)], "csr") / money,
        (users.objective.constant + (worth * q**2).sum()) / money,
    )
    rows = Constraints(matrix, users.constraints.products, sides, sides, lower, upper)
    return Program(rows, cost, money)


def pounce_nlp(program):
    rows, cost, _ = program
    callbacks = _Callbacks(rows, cost, lambda: False, patient=True)
    sizes = len(cost.linear), len(rows.lower)
    bounds = rows.x_lower, rows.x_upper, rows.lower, rows.upper
    problem = _pounce().Problem(*sizes, callbacks, *bounds)
    options = {"print_level": 0, "sb": "yes", "tol": TOLERANCE, "mu_strategy": "adaptive"}
    for name, value in options.items():
        problem.add_option(name, value)
    x, report = problem.solve(np.zeros(sizes[0]))
    return x, report["iter_count"], report["status_msg"]


def pounce_qp(program):
    rows, cost, _ = program
    found = _pounce().solve_qp(
        P=sparse.csc_matrix(cost.hessian),
        c=cost.linear,
        A=sparse.csc_matrix(rows.linear),
        b=rows.lower,
        lb=rows.x_lower,
        ub=rows.x_upper,
        tol=TOLERANCE,
    )
    return found.x, found.iters, found.status


def _clarabel(program, factorisation):
    rows, cost, _ = program
    capped, floored = np.isfinite(rows.x_upper), np.isfinite(rows.x_lower)
    identity = sparse.eye_array(len(capped), format="csr")
    matrix = sparse.csc_matrix(sparse.vstack([rows.linear, identity[capped], -identity[floored]]))
    sides = np.concatenate([rows.lower, rows.x_upper[capped], -rows.x_lower[floored]])
    equal = len(rows.lower)
    cones = [clarabel.ZeroConeT(equal), clarabel.NonnegativeConeT(len(sides) - equal)]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.direct_solve_method = False, 1, factorisation
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = TOLERANCE
    # The program is scaled already, and these cost time.
    settings.equilibrate_enable = settings.iterative_refinement_enable = False
    hessian = sparse.csc_matrix(sparse.triu(cost.hessian))
    found = clarabel.DefaultSolver(hessian, cost.linear, matrix, sides, cones, settings).solve()
    return np.array(found.x), found.iterations, found.status


def clarabel_qdldl(program):
    return _clarabel(program, "qdldl")


def clarabel_faer(program):
    return _clarabel(program, "faer")


def piqp(program):
    from piqp import SparseSolver

    rows, cost, _ = program
    solver = SparseSolver()
    for name in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
        setattr(solver.settings, name, TOLERANCE)
    hessian, matrix = sparse.csc_matrix(cost.hessian), sparse.csc_matrix(rows.linear)
    solver.setup(hessian, cost.linear, matrix, rows.lower, x_l=rows.x_lower, x_u=rows.x_upper)
    status = solver.solve()
    return np.array(solver.result.x), solver.result.info.iter, status.name


SOLVERS = [pounce_nlp, pounce_qp, clarabel_qdldl, clarabel_faer, piqp]
