from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote

import pytest

from tests.servers import rows

ODD_IDS = ["gid://shop/Product/1", "a+b &c", "100%2F", "映画", "a/../b", "trailing/", "?#", "007"]


def stored(api, **filters):
    found = api.listing("/v1/ratings", "ratings", **filters)
    return [(row["user"], row["item"], row["rating"]) for row in found]


def test_one_rating_creates_its_user_and_item(each_api):
    body = {
        "user": 7,
        "item": " cafe\u0301 ",
        "rating": 4,
        "timestamp": "2020-01-02T03:04:05+01:00",
    }
    assert each_api.ok("POST", "/v1/ratings", body) == {"stored": 1, "ignored": 0, "revision": 1}
    assert each_api.ok("GET", "/v1/ratings", user="7") == {
        "ratings": [
            {"user": "7", "item": "café", "rating": 4, "timestamp": "2020-01-02T02:04:05Z"}
        ],
        "next_cursor": None,
    }
    assert each_api.ok("GET", "/v1/stats") == {
        "ratings": 1,
        "users": 1,
        "items": 1,
        "revision": 1,
        "events": 0,
    }


def test_the_same_pair_twice_in_a_batch_keeps_the_later(each_api):
    reply = each_api.rate(("ann", "x", 2), ("ann", "x", 5))
    assert (reply["stored"], reply["ignored"]) == (1, 1)
    assert stored(each_api) == [("ann", "x", 5)]


def test_ratings_page_under_each_filter(each_api):
    ratings = [(f"u{u}", f"i{i}", u + i + 1) for u in range(5) for i in range(4)]
    each_api.rate(*ratings)
    assert stored(each_api, limit=3) == ratings
    assert stored(each_api, limit=2, user="u2") == [r for r in ratings if r[0] == "u2"]
    assert stored(each_api, limit=2, item="i1") == [r for r in ratings if r[1] == "i1"]
    assert stored(each_api, user="u2", item="i1") == [("u2", "i1", 4)]
    assert stored(each_api, user="nobody") == []
    assert stored(each_api, cursor=2**32 - 1) == ratings
    assert stored(each_api, cursor=10**18 - 1, item="i1") == []
    assert each_api.ok("GET", "/v1/ratings", limit=20)["next_cursor"] is None


def test_odd_ids_are_stored_read_queried_and_deleted(each_api):
    each_api.rate(*[(odd, odd, 3) for odd in ODD_IDS], *[(odd, "shared", 3) for odd in ODD_IDS])
    each_api.refit()
    for odd in ODD_IDS:
        tail = quote(odd, safe="")
        assert each_api.ok("PUT", f"/v1/items/{tail}", {"title": odd})["item"] == odd
        assert each_api.ok("GET", f"/v1/users/{tail}")["user"] == odd
        assert each_api.predict(odd, odd)["source"] == "observed"
        assert odd in each_api.top("stranger")
        each_api.ok("DELETE", "/v1/ratings", user=odd, item=odd)
        each_api.ok("DELETE", f"/v1/users/{tail}")
        each_api.ok("DELETE", f"/v1/items/{tail}")
    stats = each_api.ok("GET", "/v1/stats")
    assert (stats["ratings"], stats["users"], stats["items"]) == (0, 0, 1)


def test_slashes_may_stay_unescaped_in_a_path(api):
    api.ok("PUT", "/v1/items/gid://shop/Product/1", {})
    assert api.ok("GET", "/v1/items")["items"][0]["item"] == "gid://shop/Product/1"


BAD_ROWS = {
    b'{"user":"a","item":"y","rating":NaN}': (422, "finite"),
    b'{"user":"a","item":"y","rating":1e999}': (422, "finite"),
    b'{"user":"a","item":"y","rating":1%s}' % (b"0" * 400): (422, "body[1].rating"),
    b'{"user":"a","item":"y","rating":true}': (422, "valid number"),
    b'{"user":"a","item":"y","rating":"4"}': (422, "valid number"),
    b'{"user":"a","item":"y","rating":0}': (422, "PUT /v1/scale"),
    b'{"user":"a","item":"y"}': (422, "body[1].rating: is required"),
    b'{"user":"a","item":"y","rating":1,"stars":1}': (422, "body[1].stars: is unknown"),
    b'{"user":"a\\u0000b","item":"y","rating":1}': (422, "NUL"),
    b'{"user":"..","item":"y","rating":1}': (422, "'..'"),
    b'{"user":" ","item":"y","rating":1}': (422, "1 to 255"),
    b'{"user":"%s","item":"y","rating":1}' % (b"a" * 256): (422, "1 to 255"),
    b'{"user":7.5,"item":"y","rating":1}': (422, "body[1].user"),
    b'{"user":true,"item":"y","rating":1}': (422, "body[1].user"),
    b'{"user":[],"item":"y","rating":1}': (422, "body[1].user"),
    b'{"user":"a","item":"y","rating":1,"timestamp":"soon"}': (422, "ISO 8601"),
    b'{"user":"a","item":"y","rating":1,"timestamp":"2999-01-01"}': (422, "future"),
    b'{"user":"a","item":"y","rating":1,"timestamp":NaN}': (422, "ISO 8601"),
    b'{"user":"a","item":"y","rating":1,"timestamp":1e999}': (422, "ISO 8601"),
    b'{"user":"\\ud800","item":"y","rating":1}': (400, "not valid JSON"),
    b'{"user":"a","item":': (400, "not valid JSON"),
    b'{"user":"caf\xe9","item":"y","rating":1}': (400, "not UTF-8"),
    b"[" * 5_000 + b"]" * 5_000: (400, "nested"),
}


def test_a_bad_row_is_named_and_nothing_of_its_batch_is_stored(each_api):
    for row, (status, cause) in BAD_ROWS.items():
        body = b'[{"user":"a","item":"x","rating":1},' + row + b"]"
        response = each_api.post("/v1/ratings", content=body)
        assert response.status_code == status, row
        assert response.headers["content-type"] == "application/problem+json"
        assert cause in response.json()["detail"], row
    assert each_api.ok("GET", "/v1/stats") == dict.fromkeys(
        ["ratings", "users", "items", "revision", "events"], 0
    )


def test_a_bad_request_does_not_fail_those_written_with_it(each_api):
    def post(number):
        return each_api.post("/v1/ratings", json=rows((f"u{number}", "x", number % 2))[0])

    with ThreadPoolExecutor(16) as pool:
        replies = list(pool.map(post, range(64)))
    assert [reply.status_code for reply in replies] == [422, 200] * 32
    assert replies[0].json()["errors"][0]["at"] == "body.rating"
    assert sorted(user for user, _, _ in stored(each_api)) == sorted(
        f"u{n}" for n in range(1, 64, 2)
    )


def test_a_scale_admits_zero_and_bounds_the_ratings(each_api):
    assert each_api.ok("GET", "/v1/scale") == {"min": None, "max": None}
    each_api.ok("PUT", "/v1/scale", {"min": -10, "max": 10})
    each_api.rate(("ann", "x", 0), ("ann", "y", -10))
    outside = each_api.post("/v1/ratings", json=rows(("ann", "z", 11)))
    assert "outside the scale -10 to 10" in outside.json()["detail"]
    narrower = each_api.put("/v1/scale", json={"min": 1, "max": 5})
    assert (narrower.status_code, narrower.json()["code"]) == (409, "scale_conflict")
    assert each_api.put("/v1/scale", json={"min": 5, "max": 5}).status_code == 422
    assert each_api.ok("GET", "/v1/scale") == {"min": -10, "max": 10}


def test_deleting_a_rating_needs_both_ids_and_a_rating(api):
    api.rate(("ann", "x", 2))
    assert api.delete("/v1/ratings?user=ann").json()["errors"][0]["at"] == "query.item"
    assert api.delete("/v1/ratings?user=ann&item=y").status_code == 404
    assert stored(api) == [("ann", "x", 2)]


@pytest.mark.parametrize(("values", "bins"), [([1, 1, 4], 2), (range(1, 101), 21)])
def test_the_distribution_counts_every_rating(each_api, values, bins):
    each_api.rate(*[("ann", at, value) for at, value in enumerate(values)])
    found = each_api.ok("GET", "/v1/stats/distribution")
    assert len(found["bins"]) == bins
    for each in found["bins"]:
        assert each["count"] == sum(each["min"] <= value <= each["max"] for value in values)
    assert found["counted"] == sum(each["count"] for each in found["bins"]) == len(values)
