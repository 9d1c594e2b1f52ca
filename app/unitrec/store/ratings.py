"""Ratings: one for each pair of user and item, the newest."""

from collections.abc import Collection, Iterable, Sequence
from itertools import chain
from operator import or_
from typing import Any, NamedTuple

from sqlalchemy import Connection, Select, delete, func, select, tuple_

from unitrec.errors import NotFound
from unitrec.records import Ratings, check_ratings, now
from unitrec.store import bulk, items, tables, users
from unitrec.store.bulk import ITEM_BITS
from unitrec.store.sql import one_of
from unitrec.store.state import Write

_ratings = tables.ratings.c


class Written(NamedTuple):
    stored: int
    ignored: int  # lost to a newer rating, stored or in the same batch


class Stored(NamedTuple):
    user: str
    item: str
    rating: float
    timestamp: int


def put(tx: Write, batches: Sequence[Ratings]) -> list[Written]:
    """Write the batches in order, with the same few statements however many there are."""
    for batch in batches:
        check_ratings(batch.values, tx.state.scale)
    user_keys, new_users = users.registry.register(tx, _distinct(b.users for b in batches))
    item_keys, _ = items.registry.register(tx, _distinct(b.items for b in batches))
    high = {user: key << 32 for user, key in user_keys.items()}
    pairs = [
        list(map(or_, map(high.__getitem__, b.users), map(item_keys.__getitem__, b.items)))
        for b in batches
    ]
    maybe_stored = sorted(pair for pair in chain(*pairs) if pair >> 32 not in new_users)
    stored = bulk.timestamps(tx.connection, maybe_stored)

    replacing: list[bulk.Entry] = []
    if stored or len(set(chain(*pairs))) < sum(map(len, pairs)):
        new, replacing, written = _contest(batches, pairs, stored)
        changed = {entry[0] for entry in chain(new, replacing)}
    else:  # no rating has a rival, as in a first import
        new = sorted(chain.from_iterable(_entries(b, user_keys, item_keys) for b in batches))
        written = [Written(len(batch.values), 0) for batch in batches]
        changed = set(user_keys.values())
    if changed:
        bulk.write(tx.connection, new, replacing)
        users.registry.stamp(tx, changed - new_users)
        tx.state.ratings += len(new)
        tx.outdate_fits()
    return written


def _entries(
    batch: Ratings, user_keys: dict[str, int], item_keys: dict[str, int]
) -> Iterable[bulk.Entry]:
    written_at = now()
    timestamps = [written_at if given is None else given for given in batch.timestamps]
    keys = map(user_keys.__getitem__, batch.users), map(item_keys.__getitem__, batch.items)
    return zip(*keys, batch.values, timestamps, strict=True)


def _contest(
    batches: Sequence[Ratings], pairs: list[list[int]], stored: dict[int, int]
) -> tuple[list[bulk.Entry], list[bulk.Entry], list[Written]]:
    """The winners for new pairs, those for stored pairs, and how each batch fared."""
    newest, values, written = dict(stored), {}, []
    for batch, batch_pairs in zip(batches, pairs, strict=True):
        winners = _winners(batch, batch_pairs, newest)
        values.update(winners)
        written.append(Written(len(winners), len(batch_pairs) - len(winners)))
    new: list[bulk.Entry] = []
    replacing: list[bulk.Entry] = []
    for pair in sorted(values):
        entry = (pair >> 32, pair & ITEM_BITS, values[pair], newest[pair])
        (replacing if pair in stored else new).append(entry)
    return new, replacing, written


def _winners(batch: Ratings, pairs: list[int], newest: dict[int, int]) -> dict[int, float]:
    """The ratings that beat the timestamps in `newest`, which they replace.

    A tie goes to the later write. A rating with no timestamp always wins, and is dated now.
    """
    winners, written_at = {}, now()
    for pair, value, timestamp in zip(pairs, batch.values, batch.timestamps, strict=True):
        if timestamp is None or timestamp >= newest.get(pair, timestamp):
            winners[pair] = value
            newest[pair] = written_at if timestamp is None else timestamp
    return winners


def _distinct(columns: Iterable[list[str]]) -> Collection[str]:
    return dict.fromkeys(chain.from_iterable(columns))


def erase(tx: Write, user: str, item: str) -> None:
    user_key = users.registry.key(tx.connection, user)
    item_key = items.registry.key(tx.connection, item)
    it = delete(tables.ratings).where(_ratings.user_key == user_key, _ratings.item_key == item_key)
    if not tx.connection.execute(it).rowcount:
        raise NotFound(f"{user!r} has not rated {item!r}. GET /v1/ratings lists what is stored.")
    users.registry.stamp(tx, [user_key])
    tx.state.ratings -= 1
    tx.outdate_fits()


def page(
    tx: Connection, after: int, limit: int, user: str | None = None, item: str | None = None
) -> dict[int, Stored]:
    """Ratings by pair (`user_key << 32 | item_key`), from the first pair above `after`."""
    limited = _after(tx, after, user, item).limit(limit).subquery()
    rows = limited.c
    query = (
        select(
            rows.user_key,
            rows.item_key,
            rows.rating,
            rows.timestamp,
            tables.users.c.id,
            tables.items.c.id,
        )
        .join_from(limited, tables.users, tables.users.c.key == rows.user_key)
        .join(tables.items, tables.items.c.key == rows.item_key)
        .order_by(rows.user_key, rows.item_key)
    )
    return {
        user_key << 32 | item_key: Stored(user_id, item_id, rating, timestamp)
        for user_key, item_key, rating, timestamp, user_id, item_id in tx.execute(query).all()
    }


def _after(tx: Connection, pair: int, user: str | None, item: str | None) -> Select[Any]:
    """Each filter has the form that lets an index find the rows in order, without a sort."""
    user_key, item_key, query = _ratings.user_key, _ratings.item_key, select(tables.ratings)
    last_user, last_item = pair >> 32, min(pair & ITEM_BITS, tables.MAX_KEY)
    if user is not None:
        query = query.where(user_key == users.registry.key(tx, user), item_key > last_item)
        if item is not None:
            query = query.where(item_key == items.registry.key(tx, item))
        return query.order_by(item_key)
    if item is not None:
        its = items.is_rating_of(tx, items.registry.key(tx, item), last_user)
        return query.where(its, user_key > last_user).order_by(tables.band, user_key)
    later = tuple_(user_key, item_key) > (last_user, last_item)
    return query.where(later).order_by(user_key, item_key)


def raters(tx: Connection, item_key: int, among: Sequence[int]) -> set[int]:
    """Those of the user keys that have rated the item."""
    theirs = one_of(_ratings.user_key, "keys")
    query = select(_ratings.user_key).where(theirs, _ratings.item_key == item_key)
    return set(tx.scalars(query, {"keys": list(among)}))


def distribution(tx: Connection, sample: int) -> dict[float, int]:
    """How often each value occurs among the first `sample` ratings."""
    rating = select(_ratings.rating).limit(sample).subquery().c.rating
    return dict(tx.execute(select(rating, func.count()).group_by(rating)).all())
