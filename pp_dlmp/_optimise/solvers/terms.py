"""Reading Pyomo expressions into linear and quadratic terms."""

from __future__ import annotations

from array import array
from math import isfinite
from typing import Any

import numpy as np
import pandas as pd
import pyomo.core as pyo
from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr as nodes
from pyomo.repn import generate_standard_repn
from scipy import sparse

from ..._errors import InputError
from ..._types import Array
from ..expressions import Sums
from .programs import Products

_SUMS = (nodes.LinearExpression, nodes.SumExpression)


def untranslatable(name: str, reason: str) -> InputError:
    return InputError(
        f"The model's component {name} {reason}. Use continuous variables, and constraints and "
        "costs that are linear, convex quadratic or second-order cones."
    )


class Terms:
    """Collects the terms of one row after another.

    The shapes that the market's own equations have are read directly, which is several times as
    fast as Pyomo's general walker. That one reads everything else.
    """

    def __init__(self) -> None:
        self.count = 0
        # Rows, variables and factors. Variables are noted by id, and become columns all at once.
        self._linear: tuple[array[Any], ...] = tuple(map(array, "qqd"))
        self._products: tuple[array[Any], ...] = tuple(map(array, "qqqd"))

    def add_row(self, expression: Any, owner: Any) -> float:
        """Add a row, and return its constant."""
        known = len(self._linear[2]), len(self._products[3])
        try:
            constant = self._add((expression,), 1.0)
        except NotImplementedError:
            raise untranslatable(owner.name, "is neither linear nor quadratic") from None
        except (ArithmeticError, AttributeError, TypeError, ValueError) as error:
            raise untranslatable(owner.name, f"cannot be worked out ({error})") from None
        factors = self._linear[2][known[0] :], self._products[3][known[1] :]
        if not isfinite(constant + sum(factors[0]) + sum(factors[1])):
            raise untranslatable(owner.name, "holds a NaN or an infinite number")
        self.count += 1
        return constant

    def add_sums(self, sums: Sums, present: Array) -> None:
        for at, factor, left, right in sums.entries(present):
            variables = [left] if right is None else [left, right]
            ids = (
                np.fromiter(map(id, cells.tolist()), np.int64, len(cells)) for cells in variables
            )
            stores = self._linear if right is None else self._products
            for store, values in zip(stores, (self.count + at, *ids, factor), strict=True):
                store.frombytes(values.astype(store.typecode).tobytes())
        self.count += int(present.sum())

    def _add(self, terms: Any, weight: float) -> float:
        constant = 0.0
        for term in terms:
            kind = term.__class__
            if kind is nodes.MonomialTermExpression:
                factor, variable = term.args
                number = factor if factor.__class__ is float else pyo.value(factor)
                self._add_single(variable, weight * number)
            elif kind is VarData:
                self._add_single(term, weight)
            elif kind in _SUMS:
                constant += self._add(term.args, weight)
            elif kind is float or kind is int:
                constant += weight * term
            elif kind is nodes.NegationExpression:
                constant += self._add(term.args, -weight)
            else:
                constant += self._add_product(term, weight)
        return constant

    def _add_product(self, term: Any, weight: float) -> float:
        if term.__class__ is nodes.PowExpression:
            base, exponent = term.args
            if base.__class__ is VarData and exponent.__class__ is int and exponent == 2:
                return self._add_pair(base, base, weight)
        elif term.__class__ is nodes.ProductExpression:
            left, right = term.args
            if left.__class__ is float:
                return self._add((right,), weight * left)
            if left.__class__ is nodes.MonomialTermExpression and right.__class__ is VarData:
                return self._add_pair(left.args[1], right, weight * pyo.value(left.args[0]))
            if left.__class__ is VarData and right.__class__ is VarData:
                return self._add_pair(left, right, weight)
        form = generate_standard_repn(term, quadratic=True)
        if form.nonlinear_expr is not None:
            raise NotImplementedError
        for factor, variable in zip(form.linear_coefs, form.linear_vars, strict=True):
            self._add_single(variable, weight * factor)
        for factor, pair in zip(form.quadratic_coefs, form.quadratic_vars, strict=True):
            self._add_pair(pair[0], pair[1], weight * factor)
        return weight * form.constant

    def _add_single(self, variable: Any, factor: float) -> None:
        rows, ids, factors = self._linear
        rows.append(self.count)
        ids.append(id(variable))
        factors.append(factor)

    def _add_pair(self, left: Any, right: Any, factor: float) -> float:
        for store, value in zip(
            self._products, (self.count, id(left), id(right), factor), strict=True
        ):
            store.append(value)
        return 0.0

    def arrays(self, variables: pd.Index) -> tuple[sparse.csr_array, Products]:
        """`variables` lists the ids of the model's variables."""
        rows, ids, factors = map(np.array, self._linear)
        pairs = Products(*map(np.array, self._products))
        columns, left, right = map(variables.get_indexer, (ids, pairs.left, pairs.right))
        if any((part < 0).any() for part in (columns, left, right)):
            raise InputError("The model uses a variable that was never added to it. Add it.")
        linear = sparse.csr_array((factors, (rows, columns)), shape=(self.count, len(variables)))
        linear.eliminate_zeros()
        return linear, pairs._replace(left=left, right=right)
