"""What a user wants now: cheap signals from the log, and a blend learned from its recent past."""

from unitrec.models.next.model import Next

__all__ = ["Next"]
