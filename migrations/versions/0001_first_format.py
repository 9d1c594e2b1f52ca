"""The first storage format."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def upgrade() -> None:
    _create_data_tables()
    _create_fit_tables()


def _create_data_tables() -> None:
    op.create_table(
        "state",
        sa.Column("id", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("revision", sa.BigInteger, nullable=False),
        sa.Column("data_revision", sa.BigInteger, nullable=False),
        sa.Column("ratings", sa.BigInteger, nullable=False),
        sa.Column("users", sa.BigInteger, nullable=False),
        sa.Column("items", sa.BigInteger, nullable=False),
        sa.Column("scale_min", sa.Double),
        sa.Column("scale_max", sa.Double),
    )
    op.execute("INSERT INTO state VALUES (1, 0, 0, 0, 0, 0, NULL, NULL)")
    op.create_table(
        "users",
        sa.Column("key", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("id", sa.Text, unique=True, index=True),
        sa.Column("features", sa.JSON),
        sa.Column("revision", sa.BigInteger, nullable=False, index=True),
    )
    op.create_table(
        "items",
        sa.Column("key", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("id", sa.Text, unique=True, index=True),
        sa.Column("title", sa.Text),
        sa.Column("tags", sa.JSON),
        sa.Column("available", sa.Boolean, nullable=False),
        sa.Column("revision", sa.BigInteger, nullable=False, index=True),
    )
    op.create_table(
        "ratings",
        sa.Column("user_key", sa.Integer, primary_key=True),
        sa.Column("item_key", sa.Integer, primary_key=True),
        sa.Column("rating", sa.Double, nullable=False),
        sa.Column("timestamp", sa.BigInteger, nullable=False),
        sqlite_with_rowid=False,
    )
    op.create_index(
        "ix_ratings_item", "ratings", [sa.text("(user_key >> 10)"), "item_key", "user_key"]
    )


def _create_fit_tables() -> None:
    op.create_table(
        "lease",
        sa.Column("id", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("holder", sa.Text),
        sa.Column("expires", sa.Double, nullable=False),
    )
    op.execute("INSERT INTO lease VALUES (1, NULL, 0)")
    op.create_table(
        "models",
        sa.Column("model", sa.Text, primary_key=True),
        sa.Column("version", sa.BigInteger, nullable=False),
        sa.Column("attempted", sa.BigInteger, nullable=False),
        sa.Column("wanted", sa.BigInteger, nullable=False),
        sa.Column("error", sa.Text),
        sa.Column("idle", sa.Text),
    )
    for model in ("lli", "lli3d", "personal"):
        op.execute(f"INSERT INTO models VALUES ('{model}', 0, -1, -1, NULL, NULL)")
    op.create_table(
        "fits",
        sa.Column("model", sa.Text, primary_key=True),
        sa.Column("version", sa.BigInteger, primary_key=True),
        sa.Column("revision", sa.BigInteger, nullable=False),
        sa.Column("fitted_at", sa.BigInteger, nullable=False),
        sa.Column("seconds", sa.Double, nullable=False),
    )
    op.create_table(
        "fit_parts",
        sa.Column("model", sa.Text, primary_key=True),
        sa.Column("version", sa.BigInteger, primary_key=True),
        sa.Column("part", sa.Integer, primary_key=True),
        sa.Column("data", sa.LargeBinary, nullable=False),
    )
    if op.get_bind().dialect.name == "postgresql":  # latent vectors do not compress
        op.execute("ALTER TABLE fit_parts ALTER COLUMN data SET STORAGE EXTERNAL")
