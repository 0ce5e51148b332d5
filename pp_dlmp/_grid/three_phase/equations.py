"""The exact unbalanced power flow, in rectangular voltages and currents at the joints."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._optimise.blocks import Block
from ..._optimise.expressions import NONE, Expression, Terms
from ..._types import Array
from .feeders import Feeders
from .sequences import TO_PHASES, TO_SEQUENCES, in_phases
from .terminals import LEGS

PHYSICS = ("balance_p", "balance_q", "source_p", "source_q")
_VOLTAGE_SPREAD = 0.05  # pu


class Phasors(NamedTuple):
    """Complex expressions, steps x places."""

    real: Expression
    imag: Expression

    @classmethod
    def add_to(
        cls, block: Block, name: str, typical: Any, count: int, where: Any = True
    ) -> "Phasors":
        labels = np.arange(count)
        return cls(
            *(
                block.add_variable(f"{name}_{part}", typical, labels=labels, where=where)
                for part in cls._fields
            )
        )

    def plus(self, other: "Phasors | Array") -> "Phasors":
        return Phasors(self.real + other.real, self.imag + other.imag)

    def at(self, places: Array) -> "Phasors":
        return Phasors(self.real[:, places], self.imag[:, places])

    def mapped(self, matrices: list[Any], setting_of_step: Array | None = None) -> "Phasors":
        """Multiply each step by its setting's matrix, or all by one."""
        (a, b), (c, d) = (
            [mapped(own, [part(m) for m in matrices], setting_of_step) for own in self]
            for part in (lambda m: m.real, lambda m: m.imag)
        )
        return Phasors(a - d, b + c)

    def times_conjugate(self, other: "Phasors | Array") -> "Phasors":
        real = self.real * other.real + self.imag * other.imag
        return Phasors(real, self.imag * other.real - self.real * other.imag)

    def squared(self) -> Expression:
        return self.real**2 + self.imag**2

    def require_zero(self, block: Block, name: str, where: Any = True) -> None:
        for part, own in zip(self._fields, self, strict=True):
            block.require(f"{name}_{part}", own == 0, where, np.arange(own.shape[1]))


def mapped(
    cells: Expression, matrices: list[Any], setting_of_step: Array | None = None
) -> Expression:
    """Multiply each step of a linear expression by a real matrix."""
    steps, (row, column, _, factor) = cells.shape[0], cells.terms
    chosen = np.zeros(steps, int) if setting_of_step is None else setting_of_step
    whole = sparse.block_diag([sparse.coo_array(matrices[own]) for own in chosen], "csr")
    width = int(column.max(initial=0)) + 1
    terms = (
        whole @ sparse.csr_array((factor, (row, column)), (cells.constant.size, width))
    ).tocoo()
    own = Terms(terms.row, terms.col, np.full(terms.nnz, NONE, np.int32), terms.data)
    return Expression(
        (whole @ cells.constant.ravel()).reshape(steps, -1), own.select(terms.data != 0)
    )


def sequence_of(voltage: Phasors, sequence: int, joints: Array) -> Phasors:
    picks = sparse.eye_array(voltage.real.shape[1] // 3, format="csr")[joints]
    return voltage.mapped([sparse.kron(picks, TO_SEQUENCES[[sequence]])])


def add_power_flow(
    block: Block, feeders: Feeders, p: Expression, q: Expression, typical_mva: Array
) -> Phasors:
    """Return the joints' voltages, with each one's a, b and c in turn."""
    joints, terminals, settings = feeders.skeleton.nodes, feeders.terminals, feeders.setting_of_step
    legs, roots = terminals.used_legs, np.searchsorted(joints, feeders.topology.reference_nodes)
    by_leg, whole = terminals.shares[:, legs].T, max(typical_mva.sum(), 1e-3)
    picks = np.searchsorted(joints, legs // 6) * 6 + legs % 6
    across = sparse.kron(sparse.eye_array(len(joints)), LEGS, "csr")[picks]
    feeding = sparse.kron(sparse.eye_array(len(joints), format="csc")[:, roots], TO_PHASES[:, [1]])

    # The unknowns are the changes from the grid with no load.
    change = Phasors.add_to(block, "v", _VOLTAGE_SPREAD, 3 * len(joints))
    current = Phasors.add_to(block, "i", np.maximum(by_leg @ typical_mva, 1e-4 * whole), len(legs))
    fed = Phasors.add_to(block, "fed", whole / 3, len(roots))
    voltage = change.plus(feeders.idle[:, joints].reshape(len(settings), -1))

    reduced = [
        in_phases([own[joints] @ spread for own, spread in zip(model.matrices, maps, strict=True)])
        for model, maps in zip(feeders.models, feeders.from_kept, strict=True)
    ]
    leaving = change.mapped(reduced, settings).plus(current.mapped([across.T]))
    leaving.plus(fed.mapped([-feeding])).require_zero(block, "currents")
    drawn, labels = voltage.mapped([across]).times_conjugate(current), np.arange(len(legs))
    block.require("balance_p", mapped(p, [by_leg]) == drawn.real, labels=labels)
    block.require("balance_q", mapped(q, [by_leg]) == drawn.imag, labels=labels)

    # A source holds the positive sequence. The other two flow back into it.
    sequence_of(change, 1, roots).require_zero(block, "source_voltage")
    idle_current = np.zeros(feeders.source_voltage.shape, complex)
    for steps, model in feeders.settings:
        idle_current[steps] = (model.matrices[1][model.roots] @ feeders.idle[steps, :, 0].T).T
    supply = fed.plus(idle_current).times_conjugate(3 * feeders.source_voltage)
    supply_p, supply_q = supply.real, -supply.imag
    behind = np.array([model.behind_sources for model in feeders.models])[settings]
    for sequence in (0, 2):
        squared = 3 * sequence_of(change, sequence, roots).squared()
        supply_p -= behind[:, sequence].real * squared
        supply_q += behind[:, sequence].imag * squared
    block.require("source_p", p[:, terminals.sources] + supply_p == 0, labels=roots)
    block.require("source_q", q[:, terminals.sources] + supply_q == 0, labels=roots)
    return voltage
