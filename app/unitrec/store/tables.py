"""The schema at head. `migrations/` builds it, and a test holds the two equal.

A user or an item keeps its row and its key for good: deleting erases the rest of the row. Keys
therefore never dangle or get reused, and feedback needs no foreign keys, which slow bulk writes.
Every name begins with `unitrec_`, since the database may be another application's too.
"""

from sqlalchemy import (
    JSON,
    BigInteger,
    Boolean,
    Column,
    ColumnElement,
    Double,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    SmallInteger,
    Table,
    Text,
    literal_column,
    text,
)

MAX_KEY = 2**31 - 1

metadata = MetaData(naming_convention={"ix": "%(column_0_label)s_index"})

state = Table(
    "unitrec_state",
    metadata,
    Column("id", Integer, primary_key=True, autoincrement=False),  # one row
    Column("revision", BigInteger, nullable=False),
    Column("data_revision", BigInteger, nullable=False),
    Column("ratings", BigInteger, nullable=False),
    Column("users", BigInteger, nullable=False),
    Column("items", BigInteger, nullable=False),
    Column("scale_min", Double),
    Column("scale_max", Double),
    Column("events_revision", BigInteger, nullable=False),
    Column("event_types", Text, nullable=False),  # JSON: each name's key and number of events
    Column("nonce", BigInteger, nullable=False),
    Column("words_revision", BigInteger, nullable=False),
)

users = Table(
    "unitrec_users",
    metadata,
    Column("key", Integer, primary_key=True, autoincrement=False),
    Column("id", Text, unique=True, index=True),
    Column("features", JSON(none_as_null=True)),
    Column("revision", BigInteger, nullable=False, index=True),  # also moved by the user's feedback
)

items = Table(
    "unitrec_items",
    metadata,
    Column("key", Integer, primary_key=True, autoincrement=False),
    Column("id", Text, unique=True, index=True),
    Column("title", Text),
    Column("tags", JSON(none_as_null=True)),
    Column("available", Boolean, nullable=False),
    Column("revision", BigInteger, nullable=False, index=True),
    Column("attributes", JSON(none_as_null=True)),
)

ratings = Table(
    "unitrec_ratings",
    metadata,
    Column("user_key", Integer, primary_key=True),
    Column("item_key", Integer, primary_key=True),
    Column("rating", Double, nullable=False),
    Column("timestamp", BigInteger, nullable=False),  # Unix microseconds
    sqlite_with_rowid=False,
    info={"value": "rating"},
)

events = Table(
    "unitrec_events",
    metadata,
    Column("user_key", Integer, primary_key=True),
    Column("stream", SmallInteger, primary_key=True),  # follows from the type; see `events.py`
    Column("timestamp", BigInteger, primary_key=True),  # Unix microseconds
    Column("item_key", Integer, primary_key=True),
    Column("type_key", SmallInteger, primary_key=True),
    Column("value", Double, nullable=False),
    sqlite_with_rowid=False,
    info={"value": "value"},
)

# An item's rows are indexed within bands of users. In an index that began with the item, every
# transaction of an import would rewrite a page for each item; this way it stays within a few bands.
# Events have narrower bands, since their entries are larger.
BAND_BITS = {ratings: 10, events: 7}


def band(table: Table) -> ColumnElement[int]:
    return table.c.user_key.bitwise_rshift(literal_column(str(BAND_BITS[table]), Integer))


for _table in (ratings, events):
    _columns = band(_table).self_group(), _table.c.item_key, _table.c.user_key
    Index(f"{_table.name}_item_index", *_columns)

_dismissals = text("stream = 1")
Index(
    "unitrec_events_dismissed_index",
    *(events.c[name] for name in ("user_key", "stream", "item_key")),
    sqlite_where=_dismissals,
    postgresql_where=_dismissals,
)

writes = Table(
    "unitrec_writes",
    metadata,
    Column("slot", Integer, primary_key=True, autoincrement=False),  # see `marks.py`
    Column("nonce", BigInteger, nullable=False),
)

lease = Table(
    "unitrec_lease",
    metadata,
    Column("id", Integer, primary_key=True, autoincrement=False),  # one row
    Column("holder", Text),
    Column("expires", Double, nullable=False),  # Unix seconds on the database's clock
)

models = Table(
    "unitrec_models",
    metadata,
    Column("model", Text, primary_key=True),
    Column("version", BigInteger, nullable=False),  # the last one given out
    Column("attempted", BigInteger, nullable=False),  # revision of the last attempt
    Column("wanted", BigInteger, nullable=False),  # revision that a client waits for
    Column("error", Text),  # why the last attempt failed
    Column("idle", Text),  # why the last attempt found nothing to fit
    Column(
        "unfinished", BigInteger, nullable=False
    ),  # attempts in a row that began and never ended
)

fits = Table(
    "unitrec_fits",
    metadata,
    Column("model", Text, primary_key=True),
    Column("version", BigInteger, primary_key=True),
    Column("revision", BigInteger, nullable=False),
    Column("fitted_at", BigInteger, nullable=False),  # Unix microseconds
    Column("seconds", Double, nullable=False),
)

fit_parts = Table(
    "unitrec_fit_parts",
    metadata,
    Column("model", Text, primary_key=True),
    Column("version", BigInteger, primary_key=True),
    Column("part", Integer, primary_key=True),
    Column("data", LargeBinary, nullable=False),
)
