import numpy as np

from unitrec.records import Ratings
from unitrec.refit import mirror
from unitrec.store import bulk, items, ratings, users


def rate(tx, *rows):
    ratings.put(tx, [Ratings(*map(list, zip(*rows, strict=True)), [None] * len(rows))])


def test_following_changes_gives_what_a_fresh_read_gives(store, monkeypatch):
    monkeypatch.setattr(mirror, "BLOCK_USERS", 4)
    rng, following = np.random.default_rng(0), mirror.Mirror(store)
    for step in range(12):
        pairs = rng.integers([3 + 2 * step, 6], size=(6, 2)).astype(str).tolist()
        with store.write() as tx:
            rate(tx, *[(user, item, step + 1.0) for user, item in pairs])
            users.put(
                tx, [{"user": pairs[1][0], "features": {"step": str(step)} if step % 4 else {}}]
            )
            if step % 3 == 0:
                ratings.erase(tx, *pairs[0])
            elif step % 3 == 1:
                users.erase(tx, pairs[0][0])
            else:
                items.erase(tx, pairs[0][1])
        (now, followed), (_, fresh) = following.snapshot(), mirror.Mirror(store).snapshot()
        np.testing.assert_array_equal(followed.matrix().toarray(), fresh.matrix().toarray())
        assert followed.features == fresh.features
        assert followed.matrix().nnz == now.ratings


def test_only_changed_users_are_read_again_and_earlier_snapshots_stand(store, monkeypatch):
    with store.write() as tx:
        rate(tx, ("ann", "x", 1.0), ("bob", "x", 2.0), ("cat", "x", 3.0))
    following, asked, read = mirror.Mirror(store), [], bulk.read
    _, before = following.snapshot()
    monkeypatch.setattr(bulk, "read", lambda tx, keys: asked.append(keys) or read(tx, keys))
    with store.write() as tx:
        rate(tx, ("bob", "x", 5.0))
    assert following.snapshot()[1].matrix().data.tolist() == [1, 5, 3]
    assert before.matrix().data.tolist() == [1, 2, 3]
    assert asked == [[2]]
