"""Lists that differ by taste, learned from who rated what and from unit-free ratings."""

from unitrec.models.personal.model import Personal

__all__ = ["Personal"]
