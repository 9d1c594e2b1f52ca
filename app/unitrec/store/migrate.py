"""Bringing a database to the current schema."""

from pathlib import Path

from sqlalchemy import Connection, func, inspect, select, text

from unitrec.errors import BadSetting
from unitrec.store import tables
from unitrec.store.database import Store

_LOCK = 0x756E6974726563  # "unitrec"


def migrate(store: Store) -> None:
    """Safe to run from several processes at once: they take turns."""
    known = sorted(script.name[:4] for script in _scripts().glob("versions/*.py"))
    with store.read() as connection:
        if _revision(connection, known) == known[-1]:
            return  # without the lock, and without the third of a second that Alembic takes to load

    from alembic import command
    from alembic.config import Config

    config = Config()
    config.set_main_option("script_location", str(_scripts()).replace("%", "%%"))
    with store.update() as connection:  # on SQLite this is already exclusive
        if connection.dialect.name == "postgresql":
            connection.execute(select(func.pg_advisory_xact_lock(_LOCK)))
        config.attributes["connection"] = connection
        command.upgrade(config, "head")


def _revision(connection: Connection, known: list[str]) -> str | None:
    present = set(inspect(connection).get_table_names())
    revision: str | None = None
    if "alembic_version" in present:
        revision = connection.scalar(text("SELECT version_num FROM alembic_version"))
    if revision not in known and (revision or present & set(tables.metadata.tables)):
        raise BadSetting(
            "The database belongs to a later unitrec or to another program. "
            "Upgrade unitrec, or give it a database of its own."
        )
    return revision


def _scripts() -> Path:
    """A wheel holds the migrations beside this file; a checkout, at its top.

    Each script's name begins with its revision, of four digits.
    """
    packaged = Path(__file__).with_name("migrations")
    return packaged if packaged.exists() else Path(__file__).parents[3] / "migrations"
