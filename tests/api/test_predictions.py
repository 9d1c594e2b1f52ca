import math

import numpy as np
import pytest

from tests.servers import eventually

EXAMPLE = [("ann", "x", 2), ("ann", "y", 4), ("bob", "x", 1)]


def test_a_write_is_fitted_unprompted(each_api):
    revision = each_api.rate(*EXAMPLE)["revision"]
    eventually(lambda: each_api.model()["revision"] == revision)
    assert each_api.predict("bob", "y") == {
        "user": "bob",
        "item": "y",
        "rating": pytest.approx(2),
        "raw": pytest.approx(2),
        "source": "model",
        "model": "lli",
        "version": 1,
    }


def test_each_source_gives_its_own_value(serve):
    api = serve()
    api.rate(*EXAMPLE, ("cat", "z", 8))
    api.refit()
    item_x = 2 ** (-1 / 3)  # item levels multiply to 1 over the component's ratings
    typical = (2 * 4 * 1 * 8) ** (1 / 4)
    expected = {
        ("ann", "y"): ("observed", 4),
        ("bob", "y"): ("model", 2),
        ("cat", "x"): ("unlinked", 8 * item_x),
        ("bob", "new"): ("user_only", 1 / item_x),
        ("new", "x"): ("item_only", typical * item_x),
        ("new", "new"): ("global", typical),
    }
    pairs = [{"user": user, "item": item} for user, item in expected]
    batch = api.ok("POST", "/v1/predictions", {"pairs": pairs})["predictions"]
    for (pair, (source, raw)), row in zip(expected.items(), batch, strict=True):
        assert (row["source"], row["raw"]) == (source, pytest.approx(raw))
        assert api.predict(*pair).items() >= row.items()


def test_a_new_users_ratings_shape_their_very_next_prediction(fitted_once):
    api = fitted_once(*EXAMPLE)
    assert api.predict("cat", "y")["source"] == "item_only"
    api.rate(("cat", "x", 3))
    found = api.predict("cat", "y")
    assert (found["raw"], found["rating"]) == (pytest.approx(6), 4)
    assert (found["source"], found["version"]) == ("model", 1)
    api.ok("PUT", "/v1/scale", {"min": 1, "max": 5})
    assert api.predict("cat", "y")["rating"] == 5


def test_a_user_with_no_item_in_the_fit_gets_their_geometric_mean(fitted_once):
    api = fitted_once(*EXAMPLE)
    api.rate(("cat", "p", 1), ("cat", "q", 9))
    assert api.predict("cat", "r")["raw"] == pytest.approx(3)
    assert api.predict("cat", "x")["source"] == "unlinked"


def test_a_rating_below_the_fits_shift_gives_finite_replies_until_the_refit(fitted_once):
    api = fitted_once(*EXAMPLE)
    api.ok("PUT", "/v1/scale", {"min": -10, "max": 10})
    api.rate(("cat", "x", -10))
    assert api.predict("cat", "x")["raw"] == -10
    assert math.isfinite(api.predict("cat", "y")["raw"])


def test_a_scale_through_zero_is_shifted_and_the_latents_give_the_predictions(api):
    api.ok("PUT", "/v1/scale", {"min": -10, "max": 10})
    api.rate(*[(user, item, rating - 11) for user, item, rating in EXAMPLE])
    api.refit()
    assert api.predict("bob", "y")["raw"] == pytest.approx(2 - 11)
    z = {}
    for of in ("users", "items"):
        z |= {e["id"]: e["z"] for e in api.listing("/v1/models/lli/latents", "latents", of=of)}
    assert api.model()["shift"] == 11
    assert 1 / (z["bob"] * z["y"]) - 11 == pytest.approx(2 - 11)


def test_rerating_gives_the_fit_of_the_last_rating_alone(serve, tmp_path):
    rerated, direct = serve(), serve(f"sqlite:///{tmp_path}/other.db")
    others = [*EXAMPLE, ("bob", "z", 3), ("cat", "y", 5), ("cat", "z", 1)]
    for value in (1, 5, 2):
        rerated.rate(*others, ("ann", "z", value))
        rerated.refit()
    direct.rate(*others, ("ann", "z", 2))
    direct.refit()
    assert rerated.predict("bob", "y")["raw"] == pytest.approx(direct.predict("bob", "y")["raw"])
    assert rerated.model()["ratings"] == 7


@pytest.mark.parametrize("model", ["lli", "lli3d", "personal"])
def test_no_ratings_one_rating_and_none_again(serve, model):
    api = serve(models=model)

    def assert_no_model():
        api.refit()
        refusal = api.get("/v1/predictions?user=ann&item=x")
        assert (refusal.status_code, refusal.json()["code"]) == (409, "no_model")
        assert api.top("ann") == []
        assert api.ok("GET", "/v1/audience", item="x")["users"] == []
        assert api.get("/readyz").status_code == 200

    assert_no_model()
    api.ok("PUT", "/v1/users/ann", {"features": {"age": "30"}})
    api.rate(("ann", "x", 3))
    api.refit()
    for pair in [("ann", "x"), ("ann", "y"), ("bob", "x"), ("bob", "y")]:
        assert api.predict(*pair)["raw"] == pytest.approx(3)
    assert (api.top("ann"), api.top("bob")) == ([], ["x"])
    api.ok("DELETE", "/v1/users/ann")
    assert_no_model()


def test_a_long_chain_converges_and_stays_finite(api):
    api.rate(*[(u, u + step, value) for u in range(1_000) for step, value in ((0, 1), (1, 5))])
    api.refit()
    assert (api.model()["converged"], api.model()["components"]) == (True, 1)
    assert api.predict(500, 502)["raw"] == pytest.approx(25, rel=1e-5)
    found = [api.predict(0, 1_000), api.predict(999, 0), api.predict("new", 1_000)]
    found += api.ok("GET", "/v1/recommendations", user=0)["items"]
    found += api.ok("GET", "/v1/audience", item=1_000)["users"]
    assert all(0 < row["raw"] < math.inf and 1 <= row["rating"] <= 5 for row in found)
    latents = api.listing("/v1/models/lli/latents", "latents", of="items", limit=600)
    assert len(latents) == 1_001
    assert all(0 < latent["z"] < math.inf for latent in latents)


def test_one_users_units_move_no_other_raters_prediction(api):
    rng = np.random.default_rng(0)
    pairs = [(u, i) for u in range(20) for i in range(15) if rng.random() < 0.3]
    ratings = [(user, item, int(rng.integers(1, 6))) for user, item in pairs]
    wanted = [{"user": u, "item": i} for u in sorted({u for u, _ in pairs}) for i in range(16)]

    def raws():
        api.refit()
        found = api.ok("POST", "/v1/predictions", {"pairs": wanted})["predictions"]
        return np.array([row["raw"] for row in found])

    api.rate(*ratings)
    before = raws()
    api.rate(*[(user, item, 10 * value) for user, item, value in ratings if user == 3])
    factors = [10 if pair["user"] == 3 else 1 for pair in wanted]
    np.testing.assert_allclose(raws(), before * factors, rtol=1e-6)


def test_lli3d_waits_for_features_and_then_serves_everyone(serve):
    api = serve(models="lli,lli3d")
    api.rate(*EXAMPLE)
    api.refit()
    for path in ("predictions?user=bob&item=y", "recommendations?user=bob"):
        refusal = api.get(f"/v1/{path}&model=lli3d").json()
        assert refusal["code"] == "no_model"
        assert "features" in refusal["detail"]
    api.ok("PUT", "/v1/users/ann", {"features": {"age": "30", "city": "Oslo"}})
    api.refit(model="lli3d")
    found = api.predict("bob", "y", model="lli3d")
    assert (found["model"], found["raw"]) == ("lli3d", pytest.approx(2))
    assert "UNITREC_MODELS" in api.get("/v1/similar?item=x").json()["detail"]
