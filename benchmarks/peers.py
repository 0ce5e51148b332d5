"""The same days solved by other tools. Each function returns seconds and steps x buses prices."""

import numpy as np
import pandapower as pp
from measuring import timed

import pp_dlmp as dlmp


def looped_runopp(net):
    """One runopp a step. It couples no steps, so it is given what follows from the coupling:
    the dispatch of storage and flexible loads, the ramps' bands and the carbon price.

    The time is the step count times the median call.
    """
    dlmp.run_market(net)
    source_price = dlmp.get_series(net, "res_bus", "lam_p")[0]
    made = dlmp.get_series(net, "res_sgen", "p_mw")
    ramp = net.sgen["ramp_up_mw_per_h"]
    neighbours = made.shift(1), made.shift(-1)
    lowest, highest = np.fmax(*neighbours) - ramp, np.fmin(*neighbours) + ramp
    seconds, prices = [], []
    for step, price in enumerate(source_price):
        one = dlmp.dispatched_net(net, step)
        one.load["controllable"] = one.storage["controllable"] = False
        one.sgen["min_p_mw"] = np.fmax(one.sgen["min_p_mw"], lowest.loc[step] - 1e-6)
        one.sgen["max_p_mw"] = np.fmin(one.sgen["max_p_mw"], highest.loc[step] + 1e-6)
        one.poly_cost["cp1_eur_per_mw"] += 60 * one.sgen["emission_t_per_mwh"].fillna(0).to_numpy()
        pp.create_poly_cost(one, 0, "ext_grid", price)
        seconds.append(timed(pp.runopp, one, numba=False)[0])
        prices.append(one.res_bus["lam_p"].to_numpy())
    return len(seconds) * float(np.median(seconds)), np.array(prices)


def casadi_opf(net):
    """The pooled reference day as a polar AC-OPF, built and solved by CasADi with Ipopt."""
    return timed(_solve_with_casadi, net, repeats=3)


def _solve_with_casadi(net):
    import casadi

    def given(table, column):
        return dlmp.get_series(net, table, column).fillna(0).to_numpy().T

    steps, buses = 24, len(net.bus)
    variables, rows = [], []

    def variable(count, low, high, start=0.0):
        symbol = casadi.SX.sym("x", count, steps)
        variables.append(
            (symbol, *(np.broadcast_to(v, (count, steps)) for v in (low, high, start)))
        )
        return symbol

    def require(expression, low=0.0, high=0.0):
        rows.append((expression, *(np.broadcast_to(v, expression.shape) for v in (low, high))))

    def at(bus_column):
        return casadi.sparsify(casadi.DM(np.eye(buses)[:, bus_column]))

    def total(factors, symbol):
        return casadi.sum1(casadi.sum2(casadi.DM(np.broadcast_to(factors, symbol.shape)) * symbol))

    is_free = (np.arange(buses) > 0)[:, None]
    vm = variable(buses, given("bus", "min_vm_pu"), given("bus", "max_vm_pu"), 1.0)
    va = variable(buses, -1.0 * is_free, 1.0 * is_free)
    buy, sell, q_grid = variable(1, 0, 5), variable(1, 0, 5), variable(1, -10, 10)
    made = variable(len(net.sgen), given("sgen", "min_p_mw"), given("sgen", "max_p_mw"))
    flexible = net.load[net.load["controllable"]]
    taken = variable(len(flexible), 0, flexible[["max_p_mw"]].to_numpy())
    pool = dlmp.fleet_envelope(net.dlmp_fleet, steps)
    rating = np.array([np.full(steps, 0.6), pool["max_p_mw"]])
    charge, discharge = variable(2, 0, rating), variable(2, 0, rating)
    low, high = (
        np.array([np.full(steps, e), pool[f"{end}_e_mwh"]])
        for end, e in (("min", 0.2), ("max", 2.0))
    )
    low[0, -1] = high[0, -1] = 1.0
    energy = variable(2, low, high, (low + high) / 2)
    tiers = variable(3, 0, np.where(np.arange(steps) == 0, [[5], [10], [np.inf]], 0))

    lines = net.line[net.line["in_service"]]
    y = (12.66**2 / (lines["r_ohm_per_km"] + 1j * lines["x_ohm_per_km"])).to_numpy()
    g, b = (casadi.diag(casadi.DM(part)) for part in (y.real, y.imag))
    p_out = given("load", "p_mw").T @ np.eye(buses)[net.load["bus"]]
    q_out = given("load", "q_mvar").T @ np.eye(buses)[net.load["bus"]]
    p_out = casadi.DM(p_out.T) + at(flexible["bus"]) @ taken - at(net.sgen["bus"]) @ made
    p_out += at(net.storage["bus"]) @ (charge - discharge) - at([0]) @ (buy - sell)
    q_out = casadi.DM(q_out.T) - at([0]) @ q_grid
    for here, there in (("from_bus", "to_bus"), ("to_bus", "from_bus")):
        i, j = lines[here].tolist(), lines[there].tolist()
        product, angle = vm[i, :] * vm[j, :], va[i, :] - va[j, :]
        real, imag = vm[i, :] ** 2 - product * casadi.cos(angle), product * casadi.sin(angle)
        p_out += at(i) @ (g @ real - b @ imag)
        q_out += at(i) @ (-b @ real - g @ imag)
    require(p_out)
    require(q_out)

    ramps = net.sgen.loc[:1, ["ramp_up_mw_per_h"]].to_numpy()
    require(made[:2, 1:] - made[:2, :-1], -ramps, ramps)
    before = casadi.diag(casadi.DM([0.999, 1])) @ casadi.horzcat(energy[:, -1], energy[:, :-1])
    arriving = np.array(
        [np.zeros(steps), pool["arrival_e_mwh"] - np.roll(pool["departure_e_mwh"], 1)]
    )
    require(energy - before - 0.95 * charge + discharge / 0.95, arriving, arriving)
    require(total(0.45, buy) - total(1, tiers), -np.inf, 0)

    costs = net.poly_cost
    cost = total(given("ext_grid", "buy_price"), buy) - total(given("ext_grid", "sell_price"), sell)
    cost += total(
        costs[["cp1_eur_per_mw"]].to_numpy() + 60 * given("sgen", "emission_t_per_mwh"), made
    )
    cost += total(costs[["cp2_eur_per_mw2"]].to_numpy(), made**2)
    cost += total(5e4, taken**2) - total(flexible[["utility_per_mwh"]].to_numpy(), taken)
    cost += total([[20], [40]], charge**2 + discharge**2) + total([[60], [90], [150]], tiers)

    def stacked(entries):
        symbols, *numbers = zip(*entries, strict=True)
        flat = (np.concatenate([v.ravel("F") for v in part]) for part in numbers)
        return casadi.vertcat(*map(casadi.vec, symbols)), *flat

    (x, lbx, ubx, x0), (constraints, lbg, ubg) = stacked(variables), stacked(rows)
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    solver = casadi.nlpsol("opf", "ipopt", {"x": x, "f": cost, "g": constraints}, options)
    solution = solver(x0=x0, lbx=lbx, ubx=ubx, lbg=lbg, ubg=ubg)
    return np.array(solution["lam_g"])[: buses * steps].reshape(steps, buses)


def potpourri_opf(net, first_row, prices):
    """A SimBench day as opf-potpourri's multi-period AC-OPF, solved by POUNCE."""
    import pyomo.environ as pyo
    import pyomo_pounce  # noqa: F401  (registers the solver)
    from loguru import logger
    from potpourri.models_multi_period.ACOPF_multi_period import ACOPF_multi_period

    logger.remove()

    def solve():
        opf = ACOPF_multi_period(net, toT=first_row + len(prices), fromT=first_row)
        opf.add_OPF(free_slack_vm=False)
        model = opf.model
        bought = (
            price * model.pG[g, t]
            for g in model.G
            for t, price in zip(model.T, prices, strict=True)
        )
        model.cost = pyo.Objective(expr=sum(bought))
        model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        opf.solve(solver="pounce", print_solver_output=False)
        nodes = opf.pd_bus_to_ppc
        return np.abs([[model.dual[model.KCL_real[node, t]] for node in nodes] for t in model.T])

    return timed(solve)
