"""Type names shared by every stage."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

# Numbers, or Pyomo variables and expressions. Where time matters the shape is steps x elements.
Array: TypeAlias = NDArray[Any]
# A pandapowerNet and a Pyomo block: both make their attributes at run time.
Net: TypeAlias = Any
Block: TypeAlias = Any
