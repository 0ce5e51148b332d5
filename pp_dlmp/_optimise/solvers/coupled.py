"""What the interior-point method needs to know of the network that a program is coupled to."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from scipy import sparse

from ..._types import Array


class Sizes(NamedTuple):
    """The typical size of each variable or equation, its weight in money, and its node."""

    typical: Array
    weight: Array
    node: Array


class Linearisation(NamedTuple):
    """F + C x and g, the gradient in v of the Lagrangian, and their derivatives in v.

    The derivatives may be approximate. The Hessian is convex and has only its upper half. While
    its sparsity and the Jacobian's stay the same, so does the object that holds the Jacobian.
    """

    equations: Array
    limits: Array
    gradient: Array
    gradient_size: Array
    jacobian: sparse.coo_array
    limit_jacobian: sparse.csr_array
    hessian: sparse.coo_array


class CoupledNetwork(ABC):
    """The equations F(v) + C x = 0 and the limits g(v) <= 0, where C is the `coupling`.

    Its variables v start at zero. Its limits are of unit size, and only the active ones count.
    """

    coupling: sparse.csr_array
    variables: Sizes
    equations: Sizes
    first_multipliers: Array
    limit_weight: Array
    is_elastic: bool  # or else a limit that stays broken means that there is no solution
    copies: int = 1  # of the grid at each step, with whose square an iteration's work grows

    @abstractmethod
    def move(self, v: Array, coupled: Array, accuracy: float) -> Array:
        """Go to v and C x, and return the values of the limits that then join the active set."""

    @abstractmethod
    def linearise(self, y: Array, z: Array, accuracy: float, convexify: bool) -> Linearisation:
        """Take the multipliers of F and g. Those of F may be corrected in place.

        With `convexify`, concave curvature is replaced by a large convex one, which stops any
        move along it.
        """
