"""Alembic's entry point. `unitrec migrate` hands it a connection that holds the migration lock."""

from alembic import context

context.configure(transactional_ddl=True, **context.config.attributes)
context.run_migrations()
