"""The Python client of the HTTP API."""

from unitrec.client.data import Data
from unitrec.client.errors import ApiError, ClientError, NoReply
from unitrec.client.events import Events
from unitrec.client.files import Files
from unitrec.client.operations import Operations
from unitrec.client.previews import Previews
from unitrec.client.queries import Queries

__all__ = ["ApiError", "Client", "ClientError", "NoReply"]


class Client(Data, Events, Queries, Files, Previews, Operations):
    """A unitrec service. Threads may share one client; close it, or use it in a `with`.

    Methods have the names of the API's operations and return the dataclasses of `unitrec.replies`.
    """
