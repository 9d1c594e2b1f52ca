"""Recommendations by unit-consistent tensor completion.

The names in `__all__` are the public library; every other submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from unitrec import replies

__all__ = ["ApiError", "Client", "ClientError", "NoReply", "lli", "replies", "tca"]

if TYPE_CHECKING:
    from unitrec.client import ApiError, Client, ClientError, NoReply
    from unitrec.tensor import lli, tca
else:

    def __getattr__(name: str) -> object:
        """Load on first use: the client needs no SciPy, and the solver no httpx."""
        if name not in __all__:
            raise AttributeError(f"module 'unitrec' has no attribute {name!r}")
        part = "tensor" if name in ("lli", "tca") else "client"
        return getattr(import_module(f"unitrec.{part}"), name)
