"""The schema at head. `migrations/` builds it, and a test holds the two equal.

A user or an item keeps its row and its key for good: deleting erases the rest of the row. Keys
therefore never dangle or get reused, and the ratings need no foreign keys, which slow bulk writes.
"""

from sqlalchemy import (
    JSON,
    BigInteger,
    Boolean,
    Column,
    Double,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
    literal_column,
)

MAX_KEY = 2**31 - 1

metadata = MetaData()

state = Table(
    "state",
    metadata,
    Column("id", Integer, primary_key=True, autoincrement=False),  # one row
    Column("revision", BigInteger, nullable=False),
    Column("data_revision", BigInteger, nullable=False),  # the last that changed what models read
    Column("ratings", BigInteger, nullable=False),
    Column("users", BigInteger, nullable=False),
    Column("items", BigInteger, nullable=False),
    Column("scale_min", Double),
    Column("scale_max", Double),
)

users = Table(
    "users",
    metadata,
    Column("key", Integer, primary_key=True, autoincrement=False),
    Column("id", Text, unique=True, index=True),
    Column("features", JSON(none_as_null=True)),
    Column("revision", BigInteger, nullable=False, index=True),  # also moved by the user's ratings
)

items = Table(
    "items",
    metadata,
    Column("key", Integer, primary_key=True, autoincrement=False),
    Column("id", Text, unique=True, index=True),
    Column("title", Text),
    Column("tags", JSON(none_as_null=True)),
    Column("available", Boolean, nullable=False),
    Column("revision", BigInteger, nullable=False, index=True),
)

ratings = Table(
    "ratings",
    metadata,
    Column("user_key", Integer, primary_key=True),
    Column("item_key", Integer, primary_key=True),
    Column("rating", Double, nullable=False),
    Column("timestamp", BigInteger, nullable=False),  # Unix microseconds
    sqlite_with_rowid=False,
)

# An item's ratings are indexed within bands of users. In an index that began with the item, every
# transaction of an import would rewrite a page for each item; this way it stays within a few bands.
BAND_BITS = 10
band = ratings.c.user_key.bitwise_rshift(literal_column(str(BAND_BITS), Integer))
Index("ix_ratings_item", band.self_group(), ratings.c.item_key, ratings.c.user_key)

lease = Table(
    "lease",
    metadata,
    Column("id", Integer, primary_key=True, autoincrement=False),  # one row
    Column("holder", Text),
    Column("expires", Double, nullable=False),  # Unix seconds on the database's clock
)

models = Table(
    "models",
    metadata,
    Column("model", Text, primary_key=True),
    Column("version", BigInteger, nullable=False),  # the last one given out
    Column("attempted", BigInteger, nullable=False),  # revision of the last attempt
    Column("wanted", BigInteger, nullable=False),  # revision that a client waits for
    Column("error", Text),  # why the last attempt failed
    Column("idle", Text),  # why the last attempt found nothing to fit
)

fits = Table(
    "fits",
    metadata,
    Column("model", Text, primary_key=True),
    Column("version", BigInteger, primary_key=True),
    Column("revision", BigInteger, nullable=False),
    Column("fitted_at", BigInteger, nullable=False),  # Unix microseconds
    Column("seconds", Double, nullable=False),
)

fit_parts = Table(
    "fit_parts",
    metadata,
    Column("model", Text, primary_key=True),
    Column("version", BigInteger, primary_key=True),
    Column("part", Integer, primary_key=True),
    Column("data", LargeBinary, nullable=False),
)
