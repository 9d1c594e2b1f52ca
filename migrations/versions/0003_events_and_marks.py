"""Events, items' attributes, the model `next`, the marks of writes, and fits that never ended."""

import secrets

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    _add_events()
    _add_marks()
    op.add_column("unitrec_items", sa.Column("attributes", sa.JSON))
    _add_counter("unitrec_state", "words_revision")
    _add_counter("unitrec_models", "unfinished")
    op.execute("INSERT INTO unitrec_models VALUES ('next', 0, -1, -1, NULL, NULL, 0)")


def _add_events() -> None:
    op.create_table(
        "unitrec_events",
        sa.Column("user_key", sa.Integer, primary_key=True),
        sa.Column("stream", sa.SmallInteger, primary_key=True),
        sa.Column("timestamp", sa.BigInteger, primary_key=True),
        sa.Column("item_key", sa.Integer, primary_key=True),
        sa.Column("type_key", sa.SmallInteger, primary_key=True),
        sa.Column("value", sa.Double, nullable=False),
        sqlite_with_rowid=False,
    )
    op.create_index(
        "unitrec_events_item_index",
        "unitrec_events",
        [sa.text("(user_key >> 7)"), "item_key", "user_key"],
    )
    op.create_index(
        "unitrec_events_dismissed_index",
        "unitrec_events",
        ["user_key", "stream", "item_key"],
        sqlite_where=sa.text("stream = 1"),
        postgresql_where=sa.text("stream = 1"),
    )
    _add_counter("unitrec_state", "events_revision")
    op.add_column(
        "unitrec_state", sa.Column("event_types", sa.Text, nullable=False, server_default="{}")
    )


def _add_marks() -> None:
    op.create_table(
        "unitrec_writes",
        sa.Column("slot", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("nonce", sa.BigInteger, nullable=False),
    )
    _add_counter("unitrec_state", "nonce")
    op.execute(f"UPDATE unitrec_state SET nonce = {secrets.randbits(63)}")
    op.execute("INSERT INTO unitrec_writes SELECT revision & 1048575, nonce FROM unitrec_state")


def _add_counter(table: str, name: str) -> None:
    op.add_column(table, sa.Column(name, sa.BigInteger, nullable=False, server_default="0"))
