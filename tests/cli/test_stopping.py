import signal
from contextlib import closing

import psutil
import psycopg
import pytest

from tests.servers import eventually
from unitrec.store import tables
from unitrec.store.database import Store
from unitrec.store.migrate import migrate

WAITING = """SELECT count(*) FROM pg_locks WHERE NOT granted
    AND database = (SELECT oid FROM pg_database WHERE datname = current_database())"""


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize(
    ("options", "waiting", "number"),
    [
        ([], 1, signal.SIGTERM),
        (["--no-refit"], 1, signal.SIGINT),
        (["--no-refit", "--workers", 2], 2, signal.SIGTERM),
    ],
)
def test_serve_stops_while_it_waits_for_the_database(run, postgres_url, options, waiting, number):
    with closing(Store(postgres_url)) as store:
        migrate(store)
    with psycopg.connect(postgres_url) as blocker:
        blocker.execute(f"LOCK TABLE {tables.state.name}")
        server = run("serve", "--port", 0, *options, database_url=postgres_url, models="lli")
        eventually(lambda: blocker.execute(WAITING).fetchone()[0] >= waiting)
        server.wait_for("Serving")
        children = server.children()
        server.popen.send_signal(number)
        assert server.popen.wait(60) == 0
        eventually(lambda: all(map(has_ended, children)))
    assert "Traceback" not in server.log
