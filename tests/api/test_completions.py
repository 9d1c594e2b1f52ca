import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import product

import pytest

from tests.servers import eventually
from unitrec.api.routes import completions

KNOWN = [{"index": i, "value": v} for i, v in (([0, 0], 2), ([0, 1], 4), ([1, 0], 1), ([2, 2], 7))]
MATRIX = {"shape": [3, 3], "k": 1, "known": KNOWN}


def test_every_unknown_entry_is_completed_and_marked(api):
    entries = api.ok("POST", "/v1/completions", MATRIX)["entries"]
    assert [entry["index"] for entry in entries] == [[0, 2], [1, 1], [1, 2], [2, 0], [2, 1]]
    assert [entry["determined"] for entry in entries] == [False, True, False, False, False]
    assert entries[1]["value"] == pytest.approx(2)


@pytest.mark.parametrize("k", [1, 2])
def test_a_huge_shape_costs_only_its_known_entries(api, k):
    corners = list(product([0, 10**9 - 1], repeat=3))
    known = [{"index": corner, "value": 2 ** sum(map(bool, corner))} for corner in corners[:-1]]
    body = {"shape": [10**9] * 3, "k": k, "known": known, "wanted": [corners[-1], corners[1]]}
    entries = api.ok("POST", "/v1/completions", body)["entries"]
    assert [(e["value"], e["determined"]) for e in entries] == [(pytest.approx(8), True), (2, True)]


def test_an_impossible_request_names_its_field(api):
    wide = [{"index": [i] * 8, "value": 1} for i in range(30_000)]
    for change, at in [
        ({"k": 2}, "body.k"),
        ({"shape": [3]}, "body.shape"),
        ({"known": []}, "body.known"),
        ({"known": [{"index": [0, 0], "value": -1}]}, "body.known[0].value"),
        ({"known": [{"index": [0, 3], "value": 1}]}, "body.known[0].index"),
        ({"known": KNOWN + KNOWN[:1]}, "body.known[4].index"),
        ({"wanted": [[0]]}, "body.wanted[0]"),
        ({"shape": [1_000, 1_000]}, "body.wanted"),
        ({"shape": [30_000] * 8, "k": 4, "known": wide, "wanted": []}, "body.known"),
    ]:
        assert api.post("/v1/completions", json=MATRIX | change).json()["errors"][0]["at"] == at


def test_other_requests_are_answered_while_completions_queue(api, monkeypatch):
    proceed, solve = threading.Event(), completions.lli
    monkeypatch.setattr(completions, "lli", lambda *a, **k: proceed.wait(60) and solve(*a, **k))
    with ThreadPoolExecutor(5) as pool:
        posts = [pool.submit(api.post, "/v1/completions", json=MATRIX) for _ in range(5)]
        eventually(lambda: any(post.done() for post in posts))
        assert api.rate(("ann", "x", 1))["stored"] == 1
        proceed.set()
    assert sorted(post.result().status_code for post in posts) == [200, 200, 200, 200, 429]
