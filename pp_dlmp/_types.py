"""Type names shared by every part."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

# Numbers or truth values. Where time matters the shape is steps x elements.
Array: TypeAlias = NDArray[Any]
# A pandapowerNet, which makes its attributes at run time.
Net: TypeAlias = Any

# A zero of its own, to tell an argument's default from a 0.0 that the user gave
NOT_GIVEN: float = float("0")
