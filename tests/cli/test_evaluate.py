import json

import pytest
from typer.testing import CliRunner

from benchmarks.datasets import generated
from unitrec.cli import app


@pytest.fixture
def unitrec(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines = [
        f"u{u},i{i},{value - 1:g}" for u, i, value in zip(*generated(900, 40, 50), strict=True)
    ]
    (tmp_path / "r.csv").write_text("\n".join(["user,item,rating", *lines]))
    (tmp_path / "u.csv").write_text("user,age\n" + "".join(f"u{u},{u % 3}\n" for u in range(40)))
    return lambda command: CliRunner().invoke(app, command.split())


def test_a_file_and_its_import_evaluate_alike(unitrec):
    from_file = json.loads(unitrec("evaluate r.csv --users u.csv --scale=0:4 --json").stdout)
    unitrec("import ratings r.csv --scale=0:4")
    unitrec("import users u.csv")
    stored = json.loads(unitrec("evaluate --json").stdout)
    assert from_file["ratings"] == stored["ratings"] == 900
    for report in (from_file, stored):
        rmse = {m["model"]: m["rmse"] and m["rmse"]["mean"] for m in report["models"]}
        assert list(rmse) == ["lli", "lli3d", "personal", "global mean", "most rated first"]
        assert rmse["lli"] == pytest.approx(rmse["lli3d"], rel=1e-4)
        assert rmse["personal"] < rmse["global mean"]


def test_it_prints_a_table_and_saves_a_plot(unitrec, tmp_path):
    result = unitrec("evaluate r.csv --scale=0:4 --model lli --folds 3 --plot out.png")
    assert "over 3 folds" in result.stdout
    assert "personal" not in result.stdout
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("evaluate", "holds no ratings"),
        ("evaluate r.csv", "--scale"),
        ("evaluate r.csv --scale=0:4 --model svd", "no model 'svd'"),
        ("evaluate missing.csv", "does not exist"),
    ],
)
def test_what_cannot_be_evaluated_is_said_in_words(unitrec, command, cause):
    result = unitrec(command)
    assert isinstance(result.exception, SystemExit)
    assert cause in result.stderr
