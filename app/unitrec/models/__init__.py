"""The recommenders, behind one interface. No SQL and no HTTP."""

from typing import Any

from unitrec.models.base import Fit
from unitrec.models.lli import Lli
from unitrec.models.personal import Personal
from unitrec.records import ModelName

MODELS: dict[ModelName, type[Fit[Any]]] = {
    "lli": Lli,
    "personal": Personal,
}
