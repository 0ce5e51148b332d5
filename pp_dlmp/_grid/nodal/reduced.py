"""The nodal network as the interior-point method sees it, with an active set of its limits."""

import numpy as np
from scipy import sparse

from ..._optimise.solvers.coupled import CoupledNetwork, Linearisation, Sizes
from ..._types import Array
from .flow import PowerFlow
from .flow_model import FlowModel
from .network import NodalNetwork
from .newton import NewtonModel
from .point import OperatingPoint

_NEAR = 0.2, 0.4  # of the size of a voltage's limit, and of others: from there on they are active
_LIMIT_WEIGHT = 0.1  # of the money that passes a limit
_MIRRORED = 0.1, 30.0  # times a concave curvature: to follow it, and to convexify it
_LEAST_CURVATURE = 1e-4  # of that of losses at the usual price
_ROUNDING = 1e-6  # of a node's admittance, below which its power is lost in rounding
_WHEN_ELASTIC = 1e3  # times the usual price: what the penalty on their slack makes of it


class ReducedNetwork(CoupledNetwork):
    """The users take `demand` + `taken` x from the nodes. Prices are those of a MW for a step.

    `sensed` has some terminals, and the map from x to the |V|² - 1 that inverters see there.

    The residuals are exact, although the Newton system has only some of the voltages and prices: a
    power flow and its adjoint give the others at each point. The Hessian is that of the losses.
    Where they earn money it is concave, and part of it is mirrored to keep the steps descending.
    """

    def __init__(
        self,
        network: NodalNetwork,
        withdrawals: tuple[Array, sparse.csr_array],
        sensed: tuple[Array, sparse.csr_array],
        first_prices: Array,
        usual_price: float,
        in_flows: bool,
        is_elastic: bool,
    ) -> None:
        self._network, self._price, self.is_elastic = network, usual_price, is_elastic
        self.price_scale = scale = usual_price * (_WHEN_ELASTIC if is_elastic else 1)
        self.copies = network.steps // len(np.unique(network.step))
        self._demand, taken = withdrawals
        self._sensors, limits = network.sensors(sensed[0]), network.limits
        held = limits.select(np.flatnonzero(limits.side == 0)).followed_by(self._sensors)
        self._newton = newton = (
            FlowModel(network, taken, held) if in_flows else NewtonModel(network, held)
        )
        self.voltages, self.prices = network.no_load.copy(), first_prices.astype(complex)
        is_solved = ~network.is_source if in_flows else ~network.is_retained
        self._flow = PowerFlow(network, np.flatnonzero(is_solved))

        node, is_q = np.divmod(newton.balances, 2)
        self._is_balanced = is_solved[node]
        self.coupling = sparse.vstack([taken.real, taken.imag], "csr")[node + is_q * taken.shape[0]]
        self.coupling.eliminate_zeros()
        self.coupling.resize((len(node) + len(held.side) - len(sensed[0]), taken.shape[1]))
        self.coupling = sparse.vstack([self.coupling, -sensed[1]], "csr")
        unpriced = np.zeros(len(held.side))
        self.first_multipliers = np.append(self.prices.view(float)[newton.balances], unpriced)
        mva = np.maximum(network.size_mva, _ROUNDING * np.abs(network.admittance.diagonal()))
        self.equations = Sizes(
            np.append(mva[node], held.typical),
            scale * np.append(mva[node], held.size_mva),
            network.bus[np.append(node, held.node)],
        )
        reach = mva / np.maximum(newton.stiffness, mva)
        self.variables = Sizes(reach[newton.node], scale * mva[newton.node], newton.node)
        self._v, self._group = np.zeros(len(newton.node)), self._groups()
        self._activate(np.flatnonzero(network.bounds_a_source))

    def _groups(self) -> Array:
        """Number the limits so that those which move together have one number.

        They are the two ends of a branch, and the limits of one kind in one eliminated region.
        """
        limits = self._network.limits
        count, phasor = len(limits.side), limits.phasor
        region = np.maximum.reduceat(self._newton.region[phasor.indices], phasor.indptr[:-1])
        group = np.arange(count)
        group[~limits.is_voltage] = count + limits.branch.indices
        in_region = count + limits.branch.shape[1] + limits.KINDS * region + limits.kind
        return np.where(region >= 0, in_region, group)

    def _activate(self, rows: Array) -> None:
        self._active, self._limits = rows, self._network.limits.select(rows)
        self.limit_weight = _LIMIT_WEIGHT * self.price_scale * self._limits.size_mva
        self._newton.activate(self._limits, self.voltages)
        self.variables = self.variables._replace(node=self._newton.group)

    def move(self, v: Array, coupled: Array, accuracy: float) -> Array:
        newton = self._newton
        if newton.is_exact:
            self.voltages += newton.voltage_change(v - self._v)
        self._v, self._taken = v, self._demand.copy()
        self._taken.view(float)[newton.balances] += coupled[: len(newton.balances)]
        self._offsets = coupled[len(newton.balances) :]
        self._flow.solve_voltages(self.voltages, self._taken, accuracy)

        limits = self._network.limits
        excess = limits.excess(self.voltages)
        is_active = np.zeros(len(excess), bool)
        is_active[self._active] = True
        near = np.flatnonzero((limits.side != 0) & (excess > -np.where(limits.is_voltage, *_NEAR)))
        groups, group = np.unique(self._group[near], return_inverse=True)
        worst = np.full(len(groups), -np.inf)
        np.maximum.at(worst, group, excess[near] + 1e-9 * is_active[near])
        is_new = ~is_active[near] & (excess[near] == worst[group])
        new = near[is_new][np.unique(group[is_new], return_index=True)[1]]
        if self.is_elastic:  # then each one that breaks has its price
            new = np.union1d(new, near[~is_active[near] & (excess[near] > 0)])
        if len(new):
            self._activate(np.append(self._active, new))
        return excess[new]

    def linearise(self, y: Array, z: Array, accuracy: float, convexify: bool) -> Linearisation:
        network, newton, limits, voltages = self._network, self._newton, self._limits, self.voltages
        count, held = len(newton.balances), newton.set_points
        factors = limits.side / limits.typical
        self.prices.view(float)[newton.balances] = y[:count]
        self._multipliers = np.append(z * factors, y[count:])
        from_limits = limits.gradient(voltages, z * factors) + held.gradient(voltages, y[count:])
        gradient = self._flow.solve_prices(self.prices, voltages, from_limits, accuracy)
        y[:count] = self.prices.view(float)[newton.balances]

        mismatch = (network.outflow(voltages) + self._taken).view(float)[newton.balances]
        cost = (network.loss_cost @ self.prices).real + (z * factors) @ limits.branch
        least = _LEAST_CURVATURE * self._price * np.abs(network.impedance)
        dearness = 1 + np.abs(self.prices[newton.node]) / self.price_scale
        return Linearisation(
            np.append(
                mismatch * ~self._is_balanced, held.values(voltages) - held.bound + self._offsets
            ),
            limits.excess(voltages),
            newton.gradient(gradient) * newton.is_exact,
            self.variables.weight / self.variables.typical * dearness,
            newton.jacobian(voltages),
            newton.limit_jacobian(voltages, factors),
            newton.hessian(np.maximum(np.maximum(cost, -_MIRRORED[convexify] * cost), least)),
        )

    def point(self, hours: float) -> OperatingPoint:
        """Return the last point, with its prices and multipliers per hour."""
        limits = self._network.limits
        multipliers = np.zeros(len(limits.side))
        rows = np.append(self._active, np.flatnonzero(limits.side == 0))
        multipliers[rows], of_sensors = np.split(self._multipliers / hours, [len(rows)])
        voltages = self.voltages.copy()
        of_curves = self._sensors.gradient(voltages, of_sensors)
        return OperatingPoint(self._network, voltages, self.prices / hours, multipliers, of_curves)
