"""Recommendations by unit-consistent tensor completion.

The names in `__all__` are the public library; every other submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from unitrec import replies
from unitrec.tensor import lli, tca

__all__ = ["ApiError", "Client", "ClientError", "NoReply", "lli", "replies", "tca"]

if TYPE_CHECKING:
    from unitrec.client import ApiError, Client, ClientError, NoReply
else:

    def __getattr__(name):
        """The client loads on first use, since the service and the solver do without httpx."""
        if name not in __all__:
            raise AttributeError(f"module 'unitrec' has no attribute {name!r}")
        return getattr(import_module("unitrec.client"), name)
