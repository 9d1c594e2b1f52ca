import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.servers import eventually
from unitrec.serving import service, users


@pytest.fixture
def replicas(serve, database_url):
    one, two = serve(database_url), serve(database_url, refit=False)
    one.rate(("ann", "x", 2), ("ann", "y", 4), ("bob", "x", 1))
    two.refit()
    return one, two


def test_another_process_reflects_a_write_at_once_with_after_and_soon_without(replicas):
    one, two = replicas
    for value in range(1, 20):
        revision = one.rate(("bob", "x", value))["revision"]
        assert two.predict("bob", "x", after=revision)["raw"] == value
    one.ok("PUT", "/v1/items/y", {"available": False})
    eventually(lambda: two.top("bob") == [])


def test_a_read_that_a_write_overtook_is_not_cached(replicas, monkeypatch):
    (one, _), read = replicas, users.read_users
    has_read, proceed = threading.Event(), threading.Event()

    def held_read(*given):
        found = read(*given)
        has_read.set()
        assert proceed.wait(60)
        return found

    monkeypatch.setattr(users, "read_users", held_read)
    with ThreadPoolExecutor() as pool:
        early = pool.submit(one.predict, "bob", "x")
        assert has_read.wait(60)
        one.rate(("bob", "x", 5))
        proceed.set()
    assert (early.result()["raw"], one.predict("bob", "x")["raw"]) == (1, 5)


def test_more_changed_users_than_the_feed_lists_empties_the_cache(replicas, monkeypatch):
    monkeypatch.setattr(service, "_MAX_CHANGED_USERS", 1)
    one, _ = replicas
    assert [one.predict(user, "x")["raw"] for user in ("ann", "bob")] == [2, 1]
    one.rate(("ann", "x", 3), ("bob", "x", 3))
    assert [one.predict(user, "x")["raw"] for user in ("ann", "bob")] == [3, 3]


def test_a_user_is_read_once_until_the_cache_is_full(serve, monkeypatch):
    api, reads, read = serve(cache_mb=1), [], users.read_users
    api.rate(("ann", "x", 2))
    api.refit()
    monkeypatch.setattr(users, "read_users", lambda *given: reads.extend(given[2]) or read(*given))
    api.predict("ann", "x")
    api.top("ann")
    assert len(reads) == 1
    api.ok("POST", "/v1/predictions", {"pairs": [{"user": u, "item": "x"} for u in range(1_000)]})
    assert api.predict("ann", "x")["source"] == "observed"
    assert len(reads) == 2


def test_a_rating_is_reflected_along_with_another_process_write_before_it(replicas):
    one, two = replicas
    for value in range(1, 10):
        two.ok("DELETE", "/v1/items/x")
        one.rate(("bob", "x", value))
        assert one.predict("bob", "x")["raw"] == value
        one.rate(("bob", "x", 2 * value))
        assert one.predict("bob", "x")["raw"] == 2 * value
