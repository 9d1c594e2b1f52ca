import pytest

from unitrec.serving import service

EXAMPLE = [("ann", "x", 2), ("ann", "y", 4), ("bob", "x", 1)]


def test_queries_wait_for_a_first_fit_that_is_on_its_way(serve):
    api = serve(models="lli,lli3d,personal")
    assert api.get("/v1/predictions?user=bob&item=y").json()["code"] == "no_model"
    api.rate(*EXAMPLE)
    assert api.predict("bob", "y")["raw"] == pytest.approx(2)
    assert api.top("bob", model="personal") == ["y"]
    assert "user features" in api.get("/v1/predictions?user=bob&item=y&model=lli3d").text
    api.ok("PUT", "/v1/users/ann", {"features": {"age": "30"}})
    assert api.predict("bob", "y", model="lli3d")["version"] == 1


def test_the_wait_ends_where_no_fit_comes(serve, monkeypatch):
    monkeypatch.setattr(service, "_FIRST_FIT_WAIT", 0.2)
    api = serve(refit=False)
    api.rate(*EXAMPLE)
    assert api.get("/v1/predictions?user=bob&item=y").json()["code"] == "no_model"
    assert api.top("bob") == []
