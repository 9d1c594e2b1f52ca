"""Importing and exporting files."""

from unitrec.api.routing import Router

router = Router("Files")
