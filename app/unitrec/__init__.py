"""Recommendations by unit-consistent tensor completion.

The names in `__all__` are the public library; every submodule is private.
"""

from unitrec.tensor import lli, tca

__all__ = ["lli", "tca"]
