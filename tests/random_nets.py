"""Seeded random grids made of every element that the market models."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
from checks import add_generator, power_flow

import pp_dlmp as dlmp

SIZE_MW = {20.0: 0.3, 10.0: 0.2, 0.4: 0.006}


class Builder:
    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        self.net = pp.create_empty_network(sn_mva=self.pick([0.1, 1, 10, 100]))
        self.free = {}

    def pick(self, choices):
        return choices[self.random.integers(len(choices))]

    def chance(self, probability):
        return bool(self.random.random() < probability)

    def between(self, low, high):
        return float(self.random.uniform(low, high))

    def add(self, table, *arguments, creator=None, **cells):
        """Create an element under a scattered index."""
        index = int(self.free.setdefault(table, self.random.permutation(300).tolist()).pop())
        create = getattr(pp, f"create_{creator or table}")
        return create(self.net, *arguments, index=index, **cells)

    def kv(self, bus):
        return self.net.bus.at[bus, "vn_kv"]

    def line(self, one, other, **cells):
        ends = (one, other) if self.chance(0.5) else (other, one)
        length = self.between(0.01, 0.08) if self.kv(one) < 1 else self.between(0.2, 2)
        return self.add(
            "line", *ends, length * self.pick([1, 1, 1, 1e-3]), creator="line_from_parameters",
            r_ohm_per_km=self.pick([0.0, 0.2, 0.2, 0.4, 0.6]), x_ohm_per_km=self.between(0.08, 0.3),
            c_nf_per_km=self.pick([0, 250]), g_us_per_km=self.pick([0, 2]), max_i_ka=0.4,
            parallel=self.pick([1, 1, 2]), df=self.pick([1, 0.8]), **cells,
        )  # fmt: skip

    def trafo(self, high, low, count=1):
        kind = "0.63 MVA 20/0.4 kV" if self.kv(low) < 1 else "25 MVA 110/20 kV"
        cells = {"tap_pos": self.pick([-1, 0, 1]), "parallel": self.pick([1, 1, 2])}
        for _ in range(count):
            trafo = self.add("trafo", high, low, kind, creator="transformer", **cells)
        self.net.trafo.loc[self.net.trafo.lv_bus == low, "tap_side"] = self.pick(["hv", "lv"])
        self.add("switch", low, trafo, "t")

    def source(self):
        """Add an ext_grid with its transformer, and return the buses that it feeds."""
        high, medium = self.add("bus", 110.0), self.add("bus", 20.0)
        self.add("ext_grid", high, vm_pu=self.between(0.99, 1.04), va_degree=self.pick([0, 30]))
        if self.chance(0.7):
            self.trafo(high, medium, count=self.pick([1, 2]))
            return [medium]
        low = self.add("bus", 10.0)
        kind, tap = "63/25/38 MVA 110/20/10 kV", self.pick([-1, 0, 2])
        self.add("trafo3w", high, medium, low, kind, tap_pos=tap, creator="transformer3w")
        return [medium, low]

    def grow(self, parent):
        way = self.pick(["line"] * 5 + ["twin", "switch", "resistive switch", "impedance", "trafo"])
        if way == "trafo" and self.kv(parent) == 20:
            child = self.add("bus", 0.4)
            self.trafo(parent, child)
            return child
        child = self.add("bus", self.kv(parent))
        if way == "switch":
            self.add("switch", parent, child, "b")
        elif way == "resistive switch":
            self.add("switch", parent, child, "b", z_ohm=0.01)
        elif way == "impedance":
            self.add("impedance", parent, child, 0.01, 0.02, 50 * SIZE_MW[self.kv(parent)])
        else:
            line = self.line(parent, child)
            if way == "twin":
                self.net.line.loc[self.free["line"].pop()] = self.net.line.loc[line]
        return child

    def occupy(self, bus):
        p = SIZE_MW[self.kv(bus)] * self.between(0.2, 1)
        live = {"in_service": self.chance(0.9)}
        self.add("load", bus, p, 0.3 * p, scaling=self.pick([1, 0.7]), **live)
        other = self.pick(["sgen", "storage", "shunt", "ward", "motor", "asymmetric_load", "none"])
        arguments = {
            "sgen": {"p_mw": p / 2, "q_mvar": p / 10, "scaling": 0.8},
            "storage": {"p_mw": -p / 3, "max_e_mwh": p},
            "shunt": {"q_mvar": -p / 2, "p_mw": p / 50, "step": 2, "max_step": 2},
            "ward": {"ps_mw": p / 2, "qs_mvar": p / 5, "pz_mw": p / 3, "qz_mvar": p / 7},
            "motor": {"pn_mech_mw": p, "cos_phi": 0.85, "efficiency_percent": 90},
            "asymmetric_load": {"p_a_mw": p / 2, "p_c_mw": p / 4, "q_b_mvar": p / 5},
        }
        if other in arguments:
            self.add(other, bus, **arguments[other], **live)

    def tie(self, buses, closed):
        one = self.pick(buses)
        others = [bus for bus in buses if bus != one and self.kv(bus) == self.kv(one)]
        if others:
            line = self.line(one, self.pick(others))
            self.add("switch", one, line, "l", closed=closed)


def random_net(seed, loops=0):
    build = Builder(seed)
    for _ in range(build.pick([1, 1, 2])):
        buses = build.source()
        for _ in range(build.random.integers(4, 14)):
            buses.append(build.grow(build.pick(buses)))
        for bus in buses:
            build.occupy(bus)
        build.tie(buses, closed=False)
        for _ in range(loops):
            build.tie(buses, closed=True)
        dead = build.add("bus", build.kv(buses[-1]), in_service=False)
        build.line(buses[-1], dead)
        build.line(buses[0], build.add("bus", 20.0, in_service=False), in_service=False)
        if build.chance(0.3):
            build.add("xward", buses[0], 0.1, 0.05, 0.02, 0.01, 1.0, 20.0, 1.01)
        if build.chance(0.3):
            remote = build.add("bus", 20.0)
            build.add("line", buses[0], remote, 8.0, "94-AL1/15-ST1A 20.0")
            build.add("gen", remote, 0.4, vm_pu=1.02, scaling=0.5, controllable=False)
    net = build.net
    net.line = net.line.astype({"from_bus": "uint32", "to_bus": "uint32", "in_service": bool})
    for ext_grid in net.ext_grid.index:
        dlmp.set_grid_tariff(net, ext_grid, build.between(40, 90))
    return net


def random_day(seed, steps=4):
    """A random grid with linear and quadratic offers, and limits close to its plain power flow."""
    net, random = random_net(seed, loops=seed % 3 == 2), np.random.default_rng(seed)
    dlmp.set_horizon(net, steps, 0.5)
    plain = power_flow(copy.deepcopy(net))
    net.bus["min_vm_pu"] = plain.res_bus["vm_pu"].fillna(1) - random.choice([0.002, 0.1])
    net.bus["max_vm_pu"] = plain.res_bus["vm_pu"].fillna(1) + random.choice([0.005, 0.1])
    for table in ("line", "trafo"):
        loading = plain[f"res_{table}"]["loading_percent"].fillna(0)
        net[table]["max_loading_percent"] = loading * random.choice([1.2, 2]) + 3
    for ext_grid in net.ext_grid.index:
        buy = random.uniform(random.choice([-40, 20]), 150, steps)
        dlmp.set_grid_tariff(net, ext_grid, buy, buy - random.choice([0, 10]), 0.5)
    net.ext_grid["controllable"] = random.random() < 0.2
    dlmp.set_carbon_tiers(net, [0.5], [20, 60], 0.1)
    shapes = random.uniform(0.8, 1, (steps, len(net.load)))
    dlmp.set_profile(net, "load", "scaling", pd.DataFrame(shapes, columns=net.load.index))
    for bus in random.choice(net.load["bus"][net.load["in_service"]], 3):
        size = 2 * SIZE_MW[net.bus.at[bus, "vn_kv"]]
        dlmp.create_battery(net, bus, size, size, max_s_mva=1.1 * size)
        dlmp.create_load_aggregator(net, bus, size, 120, 100 / size, cos_phi=0.95)
        reactive = {"min_q_mvar": -size, "max_q_mvar": size} if random.random() < 0.5 else {}
        add_generator(net, bus, 3 * size, random.uniform(0, 100), **reactive)
    return net
