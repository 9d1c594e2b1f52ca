import os
import re
import subprocess

import pytest

from tests.documents import page
from tests.postgres import TOOLS, new_database


def documented(word, folder, database_url):
    """Run the guide's command that has this word in it."""
    (command,) = re.findall(rf"```sh\n(.*{word}.*)\n```", page("operations.md"))
    variables = {"PATH": f"{TOOLS}:{os.environ['PATH']}", "UNITREC_DATABASE_URL": database_url}
    subprocess.run(command, shell=True, check=True, cwd=folder, env=os.environ | variables)


def test_a_backup_taken_while_serving_restores_data_and_fits(
    request, serve, database_url, tmp_path
):
    api = serve(database_url)
    backup = "VACUUM" if database_url.startswith("sqlite") else "pg_dump"
    documented(backup, tmp_path, database_url)  # which the second must replace
    api.rate(("ann", "x", 2), ("ann", "y", 4), ("bob", "x", 1))
    api.refit()
    documented(backup, tmp_path, database_url)
    if database_url.startswith("sqlite"):
        restored_url = f"sqlite:///{tmp_path}/backup.db"
    else:
        restored_url = new_database(request.getfixturevalue("postgres_server"))
        documented("pg_restore", tmp_path, restored_url)
    restored = serve(restored_url, refit=False)
    for path in ("/v1/ratings", "/v1/stats", "/v1/models"):
        assert restored.ok("GET", path) == api.ok("GET", path)
    assert restored.predict("bob", "y")["raw"] == pytest.approx(2)
    assert restored.rate(("cat", "x", 3))["revision"] == 2


def test_a_sqlite_backup_that_fails_leaves_the_last_one(tmp_path, sqlite_url):
    (tmp_path / "backup.db").write_text("the last")
    with pytest.raises(subprocess.CalledProcessError):
        documented("VACUUM", tmp_path, sqlite_url)  # there is no database here
    assert (tmp_path / "backup.db").read_text() == "the last"
