"""Arrays of linear or quadratic expressions, to write equations for all steps at once."""

from __future__ import annotations

from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .._types import Array

NONE = -1  # in place of a column: no variable


class Terms(NamedTuple):
    """Each term adds factor x[left] x[right] to a row; a linear one has NONE on the right."""

    row: Array
    left: Array
    right: Array
    factor: Array

    def select(self, chosen: Array) -> Terms:
        if chosen.dtype == bool and chosen.all():
            return self
        return Terms(*(part[chosen] for part in self))

    @classmethod
    def join(cls, *several: Terms) -> Terms:
        filled = [terms for terms in several if len(terms.row)]
        if len(filled) == 1:
            return filled[0]
        return cls(*(np.concatenate(parts) for parts in zip(_NO_TERMS, *filled, strict=True)))

    def split(self, shape: tuple[int, int]) -> tuple[sparse.csr_array, Terms]:
        """Return the linear terms as a matrix, and the products."""
        row, left, _, factor = self.select(self.right == NONE)
        matrix = sparse.csr_array((factor, (row, left)), shape=shape)
        matrix.eliminate_zeros()
        return matrix, self.select(self.right != NONE)


_NO_TERMS = Terms(np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0))


class Relation(NamedTuple):
    """`body`, which is the left side less the right, compared with zero."""

    body: Expression
    sense: Literal["==", "<=", ">="]


class Expression:
    """`terms` refer to the cells of `constant` in flat order, and to the variables by column."""

    __array_ufunc__ = None  # so that an array on the left leaves the operation to this class

    def __init__(self, constant: ArrayLike, terms: Terms = _NO_TERMS) -> None:
        self.constant, self.terms = np.asarray(constant, float), terms
        self.shape = self.constant.shape

    @staticmethod
    def of_columns(columns: Array) -> Expression:
        """Return the variables in these columns, and zero where there is NONE."""
        rows = np.flatnonzero(columns != NONE).astype(np.int32)
        left, right = columns.ravel()[rows].astype(np.int32), np.full_like(rows, NONE)
        return Expression(
            np.broadcast_to(0.0, columns.shape), Terms(rows, left, right, np.ones(len(rows)))
        )

    def __getitem__(self, key: Any) -> Expression:
        return self._take(self._cells[key])

    def previous(self, given: ArrayLike = np.nan) -> Expression:
        """Return the step before, which for the first is the last, or else the number `given`."""
        return self._take(np.roll(self._cells, 1, axis=0)) * np.isnan(given) + np.nan_to_num(given)

    def sum_by(self, groups: Array, count: int, axis: int = 1) -> Expression:
        """Add up the elements, or with axis=0 the steps, that are in the same group."""
        shape = (self.shape[0], count) if axis else (count, self.shape[1])
        return self.moved(np.arange(shape[0] * shape[1]).reshape(shape).take(groups, axis), shape)

    def sum(self) -> Expression:
        terms = self.terms._replace(row=np.zeros_like(self.terms.row))
        return Expression([self.constant.sum()], terms)

    def moved(self, targets: Array, shape: tuple[int, ...]) -> Expression:
        """Add each cell to the one of a new array that `targets` names, or drop it for NONE."""
        flat, kept = targets.ravel().astype(np.int32), targets != NONE
        constant = np.bincount(targets[kept], self.constant[kept], int(np.prod(shape)))
        terms = self.terms._replace(row=flat[self.terms.row])
        return Expression(constant.reshape(shape), terms.select(terms.row != NONE))

    def value(self, x: Array) -> Array:
        row, left, right, factor = self.terms
        products = factor * x[left] * np.where(right == NONE, 1.0, x[right])
        return self.constant + np.bincount(row, products, self.constant.size).reshape(self.shape)

    def __add__(self, other: Expression | ArrayLike) -> Expression:
        if not isinstance(other, Expression):
            return Expression(self.constant + np.broadcast_to(other, self.shape), self.terms)
        assert self.shape == other.shape
        return Expression(self.constant + other.constant, Terms.join(self.terms, other.terms))

    def __mul__(self, other: Expression | ArrayLike) -> Expression:
        if not isinstance(other, Expression):
            factors = np.broadcast_to(other, self.shape)
            by_term = factors.ravel()[self.terms.row] if np.ndim(other) else other
            terms = self.terms._replace(factor=self.terms.factor * by_term)
            return Expression(self.constant * factors, terms.select(terms.factor != 0))
        assert (self.terms.right == NONE).all() and (other.terms.right == NONE).all()
        partners = other._take(self.terms.row).terms
        row, left, _, factor = self.terms.select(partners.row)
        products = Terms(row, left, partners.left, factor * partners.factor)
        linear = self * other.constant + (other - other.constant) * self.constant
        return Expression(linear.constant, Terms.join(linear.terms, products))

    def __pow__(self, exponent: Literal[2]) -> Expression:
        return self * self

    def __neg__(self) -> Expression:
        return self * -1.0

    def __sub__(self, other: Expression | ArrayLike) -> Expression:
        return self + (-other if isinstance(other, Expression) else np.negative(other))

    def __rsub__(self, other: ArrayLike) -> Expression:
        return -self + other

    def __truediv__(self, other: ArrayLike) -> Expression:
        return self * np.divide(1, other)

    __radd__, __rmul__ = __add__, __mul__

    def __eq__(self, other: Expression | ArrayLike) -> Relation:  # type: ignore[override]
        return Relation(self - other, "==")

    def __le__(self, other: Expression | ArrayLike) -> Relation:
        return Relation(self - other, "<=")

    def __ge__(self, other: Expression | ArrayLike) -> Relation:
        return Relation(self - other, ">=")

    @property
    def _cells(self) -> Array:
        return np.arange(self.constant.size).reshape(self.shape)

    def _take(self, cells: Array) -> Expression:
        counts = np.bincount(self.terms.row, minlength=self.constant.size)
        wanted = counts[cells].ravel()
        rows = np.repeat(np.arange(len(wanted), dtype=np.int32), wanted)
        shift = (counts.cumsum() - counts)[cells].ravel() - (wanted.cumsum() - wanted)
        places = np.argsort(self.terms.row, kind="stable")[np.arange(len(rows)) + shift[rows]]
        return Expression(
            self.constant.ravel()[cells], self.terms.select(places)._replace(row=rows)
        )


def squares(factor: ArrayLike, cells: Expression) -> Expression:
    return factor * cells**2 if np.any(factor) else Expression(np.zeros(cells.shape))


def add_at(totals: Array, positions: Array, values: Array) -> None:
    """Add each column of `values` to the column of `totals` at its position."""
    np.add.at(totals.T, positions, values.T)
