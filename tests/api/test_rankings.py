import threading

import pytest

from tests.servers import eventually
from unitrec.models.lli import Lli

# Twenty users agree that a higher number is a better item; "rare" has one glowing rating.
AGREED = [(f"u{u}", f"i{i}", i + 1) for u in range(20) for i in range(8)]
RATINGS = [*AGREED, ("u0", "rare", 100), ("ann", "i0", 1)]
BEST_FIRST = [f"i{i}" for i in range(7, 0, -1)]


@pytest.fixture(params=["lli", "personal"])
def frozen(request, fitted_once):
    return fitted_once(*RATINGS, models=request.param)


def test_well_supported_items_come_first_unless_the_pure_order_is_asked_for(fitted_once):
    api = fitted_once(*RATINGS)
    assert api.top("ann") == [*BEST_FIRST, "rare"]
    assert api.top("ann", min_support=1) == ["rare", *BEST_FIRST]
    assert api.top("ann", min_support=2) == BEST_FIRST
    assert api.top("u5", include_rated=True) == api.top("stranger") == [*BEST_FIRST, "i0", "rare"]
    assert api.ok("GET", "/v1/recommendations", user="ann", n=1) == {
        "model": "lli",
        "version": 1,
        "user": "ann",
        "source": "model",
        "items": [
            {
                "item": "i7",
                "title": None,
                "rating": pytest.approx(8),
                "raw": pytest.approx(8),
                "support": 20,
            }
        ],
    }


def test_what_is_rated_hidden_or_deleted_leaves_a_full_list_with_no_refit(frozen):
    gone = []
    for remove in (
        lambda item: frozen.rate(("ann", item, 5)),
        lambda item: frozen.ok("PUT", f"/v1/items/{item}", {"available": False}),
        lambda item: frozen.ok("DELETE", f"/v1/items/{item}"),
    ):
        gone.append(frozen.top("ann", n=4)[0])
        remove(gone[-1])
        listed = frozen.top("ann", n=4)
        assert len(listed) == 4
        assert not set(gone) & set(listed)
    frozen.ok("PUT", f"/v1/items/{gone[1]}", {"available": True})
    assert gone[1] in frozen.top("ann")


def test_a_fit_that_began_before_a_change_does_not_undo_it(api, monkeypatch):
    api.rate(*RATINGS)
    api.refit()
    running, proceed, fit = threading.Event(), threading.Semaphore(0), Lli.fit

    def held_fit(data, previous):
        running.set()
        assert proceed.acquire(timeout=60)
        return fit(data, previous)

    monkeypatch.setattr(Lli, "fit", held_fit)
    api.rate(("bob", "i0", 1))
    assert running.wait(60)
    api.rate(("ann", "i7", 5))
    api.ok("PUT", "/v1/items/i6", {"available": False})
    api.ok("DELETE", "/v1/items/i5")
    assert api.top("ann", n=3) == ["i4", "i3", "i2"]
    proceed.release()
    eventually(lambda: api.model()["version"] == 2)
    assert api.top("ann", n=3) == ["i4", "i3", "i2"]
    proceed.release()


@pytest.mark.parametrize("model", ["lli", "personal"])
def test_tied_items_page_without_repeats(fitted_once, model):
    api = fitted_once(*[("ann", f"i{i}", 3) for i in range(25)], models=model)
    pages = [api.top("bob", offset=offset) for offset in (0, 10, 20, 30)]
    assert [len(page) for page in pages] == [10, 10, 5, 0]
    assert [item for page in pages for item in page] == [f"i{i}" for i in range(25)]
    assert api.top("ann") == []


def test_filters_narrow_the_list_and_keep_its_order(frozen):
    tags = {"i1": ["a"], "i2": ["a", "b"], "i3": ["b"], "i4": ["c"], "i0": ["a"]}
    frozen.ok("POST", "/v1/items", [{"item": item, "tags": t} for item, t in tags.items()])
    everything = frozen.top("ann")

    def only(*items):
        return [item for item in everything if item in items]

    assert frozen.top("ann", tag="a") == only("i1", "i2")
    assert frozen.top("ann", tag=["a", "b", "none"]) == only("i1", "i2", "i3")
    assert frozen.top("ann", tag="none") == []
    assert frozen.top("ann", exclude=[*everything[:2], "none"], n=2) == everything[2:4]
    body = {"user": "ann", "candidates": ["i3", "i0", "none", "i4", "i2", "i2"], "tag": ["a", "b"]}
    ranked = frozen.ok("POST", "/v1/recommendations", body)["items"]
    assert [row["item"] for row in ranked] == only("i2", "i3")
    assert frozen.ok("POST", "/v1/recommendations", body | {"candidates": []})["items"] == []


def test_an_item_newer_than_the_fit_is_listed_at_the_users_own_level(frozen):
    frozen.ok("PUT", "/v1/items/new", {"title": "New"})
    listed = frozen.ok("GET", "/v1/recommendations", user="ann")["items"]
    (row,) = [row for row in listed if row["item"] == "new"]
    predicted = frozen.predict("ann", "new")
    assert (row["title"], row["support"], predicted["source"]) == ("New", 0, "user_only")
    assert row["raw"] == pytest.approx(predicted["raw"])
    assert "new" not in frozen.top("ann", min_support=1)


def test_a_visitor_is_served_as_a_stored_user_would_be_and_is_not_stored(frozen):
    before = frozen.ok("GET", "/v1/stats")
    visit = frozen.ok("POST", "/v1/recommendations", {"ratings": [{"item": "i0", "rating": 1}]})
    assert visit == frozen.ok("GET", "/v1/recommendations", user="ann") | {"user": None}
    assert frozen.ok("POST", "/v1/recommendations", {})["source"] == "item_only"
    assert frozen.ok("GET", "/v1/stats") == before
    zero = frozen.post("/v1/recommendations", json={"ratings": [{"item": "i0", "rating": 0}]})
    assert zero.json()["errors"][0]["at"] == "body.ratings[0].rating"
    assert frozen.post("/v1/recommendations", json={"user": "a", "ratings": []}).status_code == 422


@pytest.mark.parametrize("model", ["lli", "personal"])
def test_the_audience_is_those_predicted_highest_who_have_not_rated(fitted_once, model):
    levels = [(f"u{u}", item, u + 1) for u in range(12) for item in "ab"]
    api = fitted_once(*levels, ("u11", "x", 12), ("u10", "x", 11), models=model)
    api.rate(("u9", "x", 1), ("new", "a", 50), ("new", "b", 50))
    api.ok("DELETE", "/v1/users/u8")
    pages = [api.ok("GET", "/v1/audience", item="x", n=5, offset=at)["users"] for at in (0, 5)]
    members = pages[0] + pages[1]
    assert [member["user"] for member in members] == ["new", *(f"u{u}" for u in range(7, -1, -1))]
    for member in members:
        assert member["raw"] == api.predict(member["user"], "x")["raw"]


def test_personal_explains_its_list_and_finds_similar_items(fitted_once):
    liked = [(f"{g}{u}", f"{g}-{i}", 5 - i % 2) for g in "ab" for u in range(30) for i in range(6)]
    ratings = [r for at, r in enumerate(liked) if at % 7] + [("ann", "a-0", 5), ("ann", "b-0", 1)]
    api = fitted_once(*ratings, models="personal")
    found = api.ok("GET", "/v1/recommendations", user="ann", explain=True)["items"]
    assert [row["relevance"] for row in found] == sorted(r["relevance"] for r in found)[::-1]
    assert found[0]["item"].startswith("a-")
    assert found[0]["because"][0] == {"item": "a-0", "title": None, "rating": 5}

    def similar(item, **filters):
        return [row["item"] for row in api.ok("GET", "/v1/similar", item=item, **filters)["items"]]

    kin = similar("b-0", n=5)
    assert sorted(kin) == [f"b-{i}" for i in range(1, 6)]
    assert similar("b-0", n=2, offset=1, exclude=kin[0]) == kin[2:4]
    assert similar("b-0", tag="none") == similar("unknown") == []
