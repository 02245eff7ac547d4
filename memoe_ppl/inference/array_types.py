"""Names for what has no type of its own."""

from typing import Any

AnyArray = Any  # NumPy's outside compiled code and JAX's within it, which have no type in common
Constants = Any  # the arrays that a density needs besides theta, in a tree of its own making
