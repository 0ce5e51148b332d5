"""The same days solved by other tools. Most functions return seconds and steps x buses prices."""

import estate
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


class _Program:
    """A nonlinear program for CasADi, whose variables are elements x steps."""

    def __init__(self, steps):
        self._steps, self._variables, self._rows = steps, [], []

    def variable(self, count, low, high, start=0.0):
        import casadi

        symbol = casadi.SX.sym("x", count, self._steps)
        numbers = (np.broadcast_to(v, symbol.shape) for v in (low, high, start))
        self._variables.append((symbol, *numbers))
        return symbol

    def require(self, expression, low=0.0, high=0.0):
        bounds = (np.broadcast_to(v, expression.shape) for v in (low, high))
        self._rows.append((expression, *bounds))

    @staticmethod
    def total(factors, symbol):
        import casadi

        return casadi.sum1(casadi.sum2(casadi.DM(np.broadcast_to(factors, symbol.shape)) * symbol))

    def solve(self, cost):
        """Return the least cost, the rows' multipliers, and how Ipopt ended."""
        import casadi

        def stacked(entries):
            symbols, *numbers = zip(*entries, strict=True)
            flat = (np.concatenate([v.ravel("F") for v in part]) for part in numbers)
            return casadi.vertcat(*map(casadi.vec, symbols)), *flat

        (x, lbx, ubx, x0), (rows, lbg, ubg) = stacked(self._variables), stacked(self._rows)
        options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
        solver = casadi.nlpsol("opf", "ipopt", {"x": x, "f": cost, "g": rows}, options)
        solution = solver(x0=x0, lbx=lbx, ubx=ubx, lbg=lbg, ubg=ubg)
        ending = "{return_status} after {iter_count} iterations".format(**solver.stats())
        return float(solution["f"]), np.array(solution["lam_g"]).ravel(), ending


def _incidence(buses, bus_column):
    import casadi

    return casadi.sparsify(casadi.DM(np.eye(buses)[:, bus_column]))


def _solve_with_casadi(net):
    import casadi

    def given(table, column):
        return dlmp.get_series(net, table, column).fillna(0).to_numpy().T

    steps, buses = 24, len(net.bus)
    program = _Program(steps)
    variable, require, total = program.variable, program.require, program.total

    def at(bus_column):
        return _incidence(buses, bus_column)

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

    return program.solve(cost)[1][: buses * steps].reshape(steps, buses)


def casadi_estate(count, prices):
    """The estate as a polar AC-OPF. Return its welfare, its prices, and how Ipopt ended.

    The batteries may not discharge at a negative price, where they would burn energy. That costs
    some welfare, since pp_dlmp lets them charge and discharge in turn.
    """
    import casadi

    steps, hours, kw = len(prices), 24 / len(prices), 1e3
    net, doors = estate.grid(-(-count // estate.HOUSES_PER_STATION))
    own, buses, program = estate.random_houses(count), len(net.bus), _Program(steps)
    variable, require = program.variable, program.require

    def in_kw(values):
        return kw * (values.T if values.ndim == 2 else values[:, None])

    def each(factors):
        return casadi.diag(casadi.DM(factors))

    def before(level):
        return casadi.horzcat(level[:, -1], level[:, :-1])

    is_free = (np.arange(buses) > 0)[:, None]
    band = (np.where(is_free, net.bus[[f"{end}_vm_pu"]], 1.02) for end in ("min", "max"))
    vm, va = variable(buses, *band, 1.02), variable(buses, -1.0 * is_free, 1.0 * is_free)
    p_grid, q_grid = variable(1, -np.inf, np.inf), variable(1, -np.inf, np.inf)
    made, pump = variable(count, 0, in_kw(own.pv_mw)), variable(count, 0, kw * estate.PUMP_MW)
    charge = variable(count, 0, in_kw(own.battery_mw))
    discharge = variable(count, 0, in_kw(own.battery_mw) * (prices >= 0))
    energy, heat = (variable(count, 0, in_kw(size)) for size in (own.battery_mwh, own.store_mwh))
    step = np.arange(steps)[:, None]
    is_home = (step >= own.arrival_step) | (step < own.departure_step)
    car = variable(count, 0, in_kw(estate.WALLBOX_MW * is_home))

    at_doors, at_source = _incidence(buses, doors[:count]), _incidence(buses, [0])
    load = casadi.DM(in_kw(own.load_mw))
    p_out = at_doors @ (load - made + pump + car + charge - discharge) - at_source @ p_grid
    q_out = at_doors @ (estate.Q_PER_P * load) - at_source @ q_grid

    # A radial grid's phase shifts only turn the angles behind them.
    net.trafo["shift_degree"] = 0.0
    pp.runpp(net, numba=False)
    inner = net._ppc["internal"]
    ends, branch = inner["branch"][:, :2].real.astype(int).T, np.arange(len(inner["branch"]))
    line_mva = np.sqrt(3) * net.line["max_i_ka"] * net.bus["vn_kv"].to_numpy()[net.line["from_bus"]]
    rating = kw * np.append(line_mva, net.trafo["sn_mva"])
    for i, j, matrix in (*ends, inner["Yf"]), (*ends[::-1], inner["Yt"]):
        y = kw * net.sn_mva * matrix.toarray()
        near, g, b = y[branch, i], each(y[branch, j].real), each(y[branch, j].imag)
        i, j = i.tolist(), j.tolist()
        squared, product, angle = vm[i, :] ** 2, vm[i, :] * vm[j, :], va[i, :] - va[j, :]
        real, imag = product * casadi.cos(angle), product * casadi.sin(angle)
        p = each(near.real) @ squared + g @ real + b @ imag
        q = each(-near.imag) @ squared + g @ imag - b @ real
        p_out, q_out = p_out + _incidence(buses, i) @ p, q_out + _incidence(buses, i) @ q
        require(each(rating**-2.0) @ (p**2 + q**2) - squared, -np.inf, 0)
    first_balance = 2 * len(branch) * steps
    require(p_out)
    require(q_out)

    require(energy - before(energy) - hours * (0.95 * charge - discharge / 0.95))
    kept, demand = (1 - estate.STORE_LOSS_PER_H) ** hours, hours * in_kw(own.heat_mw)
    require(hours * pump @ each(own.cop[:, 0]) + kept * before(heat) - heat, demand, demand)
    require(hours * casadi.sum2(car), in_kw(own.session_mwh), in_kw(own.session_mwh))

    cost, multipliers, ending = program.solve(program.total(hours * prices, p_grid))
    balances = multipliers[first_balance:][: buses * steps]
    return -cost / kw, balances.reshape(steps, buses) / hours, ending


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
