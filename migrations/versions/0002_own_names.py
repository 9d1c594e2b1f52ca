"""Names of our own, so that the database can be shared with another application.

Every database starts here, since the first format's names may be taken. One that holds the first
format has it renamed in place; any other gets the same tables, empty.
"""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"

_BAND_INDEX = [sa.text("(user_key >> 10)"), "item_key", "user_key"]
_INDEXES = {
    "ix_users_id": ("users", "id"),
    "ix_users_revision": ("users", "revision"),
    "ix_items_id": ("items", "id"),
    "ix_items_revision": ("items", "revision"),
    "ix_ratings_item": ("ratings", "item"),
}


def _first_format() -> dict[str, list[sa.Column[object]]]:
    def key(name: str, kind: type = sa.Integer) -> sa.Column[object]:
        return sa.Column(name, kind, primary_key=True, autoincrement=False)

    def required(kind: type, *names: str) -> list[sa.Column[object]]:
        return [sa.Column(name, kind, nullable=False) for name in names]

    def optional(kind: type, *names: str) -> list[sa.Column[object]]:
        return [sa.Column(name, kind) for name in names]

    return {
        "state": [
            key("id"),
            *required(sa.BigInteger, "revision", "data_revision", "ratings", "users", "items"),
            *optional(sa.Double, "scale_min", "scale_max"),
        ],
        "users": [
            key("key"),
            *optional(sa.Text, "id"),
            *optional(sa.JSON, "features"),
            *required(sa.BigInteger, "revision"),
        ],
        "items": [
            key("key"),
            *optional(sa.Text, "id", "title"),
            *optional(sa.JSON, "tags"),
            *required(sa.Boolean, "available"),
            *required(sa.BigInteger, "revision"),
        ],
        "ratings": [
            key("user_key"),
            key("item_key"),
            *required(sa.Double, "rating"),
            *required(sa.BigInteger, "timestamp"),
        ],
        "lease": [key("id"), *optional(sa.Text, "holder"), *required(sa.Double, "expires")],
        "models": [
            key("model", sa.Text),
            *required(sa.BigInteger, "version", "attempted", "wanted"),
            *optional(sa.Text, "error", "idle"),
        ],
        "fits": [
            key("model", sa.Text),
            key("version", sa.BigInteger),
            *required(sa.BigInteger, "revision", "fitted_at"),
            *required(sa.Double, "seconds"),
        ],
        "fit_parts": [
            key("model", sa.Text),
            key("version", sa.BigInteger),
            key("part"),
            *required(sa.LargeBinary, "data"),
        ],
    }


def upgrade() -> None:
    if _holds_first_format():
        _rename()
        _leave_the_shared_version_table()
    else:
        _create()


def _holds_first_format() -> bool:
    """By its eight tables and their columns: another application may have a revision 0001 too."""
    inspector = sa.inspect(op.get_bind())
    present = inspector.get_table_names()
    return all(
        table in present
        and {found["name"] for found in inspector.get_columns(table)} >= {c.name for c in columns}
        for table, columns in _first_format().items()
    )


def _rename() -> None:
    is_postgresql = op.get_bind().dialect.name == "postgresql"
    for table in _first_format():
        if is_postgresql:
            primary_key = sa.inspect(op.get_bind()).get_pk_constraint(table)["name"]
            op.execute(f'ALTER INDEX "{primary_key}" RENAME TO unitrec_{table}_pkey')
        op.rename_table(table, f"unitrec_{table}")
    for old, (table, column) in _INDEXES.items():
        if is_postgresql:
            op.execute(f"ALTER INDEX {old} RENAME TO unitrec_{table}_{column}_index")
        else:  # SQLite cannot rename an index
            op.drop_index(old)
            _create_index(table, column)


def _leave_the_shared_version_table() -> None:
    """The first format wrote into `alembic_version`, also where that was another application's."""
    present = sa.inspect(op.get_bind()).get_table_names()
    if "alembic_version" not in present:
        return
    op.execute("DELETE FROM alembic_version WHERE version_num = '0001'")
    alone = all(name == "alembic_version" or name.startswith("unitrec_") for name in present)
    if alone and not op.get_bind().scalar(sa.text("SELECT count(*) FROM alembic_version")):
        op.drop_table("alembic_version")


def _create() -> None:
    for table, columns in _first_format().items():
        op.create_table(f"unitrec_{table}", *columns, sqlite_with_rowid=table != "ratings")
    for table, column in _INDEXES.values():
        _create_index(table, column)
    op.execute("INSERT INTO unitrec_state VALUES (1, 0, 0, 0, 0, 0, NULL, NULL)")
    op.execute("INSERT INTO unitrec_lease VALUES (1, NULL, 0)")
    for model in ("lli", "lli3d", "personal"):
        op.execute(f"INSERT INTO unitrec_models VALUES ('{model}', 0, -1, -1, NULL, NULL)")
    if op.get_bind().dialect.name == "postgresql":  # latent vectors do not compress
        op.execute("ALTER TABLE unitrec_fit_parts ALTER COLUMN data SET STORAGE EXTERNAL")


def _create_index(table: str, column: str) -> None:
    op.create_index(
        f"unitrec_{table}_{column}_index",
        f"unitrec_{table}",
        _BAND_INDEX if table == "ratings" else [column],  # type: ignore[arg-type]
        unique=column == "id",
    )
