"""Bringing a database to the current schema."""

from pathlib import Path

from alembic import command
from alembic.config import Config
from alembic.util import CommandError
from sqlalchemy import func, select

from unitrec.errors import BadSetting
from unitrec.store.database import Store

_LOCK = 0x756E6974726563  # "unitrec"


def migrate(store: Store) -> None:
    """Safe to run from several processes at once: they take turns."""
    config = Config()
    config.set_main_option("script_location", str(_scripts()).replace("%", "%%"))
    with store.update() as connection:  # on SQLite this is already exclusive
        if connection.dialect.name == "postgresql":
            connection.execute(select(func.pg_advisory_xact_lock(_LOCK)))
        config.attributes["connection"] = connection
        try:
            command.upgrade(config, "head")
        except CommandError as error:
            raise BadSetting(
                f"The database belongs to a later unitrec or to another program ({error}). "
                "Upgrade unitrec, or give it a database of its own."
            ) from error


def _scripts() -> Path:
    """A wheel holds the migrations beside this file; a checkout, at its top."""
    packaged = Path(__file__).with_name("migrations")
    return packaged if packaged.exists() else Path(__file__).parents[3] / "migrations"
