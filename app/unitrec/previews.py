"""The reply that shows the top of a file."""

from dataclasses import dataclass
from typing import Literal

from unitrec.records import Format
from unitrec.replies import Column


@dataclass
class Preview:
    """The first `rows` of a file, read as `kind`, with one text for each of the `columns`.

    `fields` are those that a column could be read as; a log's `title` is for
    `POST /v1/import/titles`. `type` would suit events that name none: `purchase`, for orders.
    """

    kind: Literal["ratings", "events", "users", "items"]
    format: Format
    fields: list[str]
    columns: list[Column]
    rows: list[list[str]]
    type: str | None
