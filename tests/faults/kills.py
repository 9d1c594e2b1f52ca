"""Killing the service under writes, and auditing what is left."""

import itertools
from collections import Counter
from contextlib import closing, suppress

import httpx

from unitrec.store import events, ratings, state
from unitrec.store.database import Store

BATCH = 25


class Writers:
    """Each batch is of a user of its own: ratings for even numbers, and events for odd ones."""

    def __init__(self):
        self.acknowledged, self._numbers = [], itertools.count()

    def write(self, api):
        """Until the service dies."""
        with suppress(httpx.TransportError):
            for user in itertools.islice(self._numbers, 10_000):
                kind, fields = ("events", {}) if user % 2 else ("ratings", {"rating": 3})
                batch = [{"user": user, "item": item} | fields for item in range(BATCH)]
                api.ok("POST", f"/v1/{kind}", batch)
                self.acknowledged.append(str(user))

    def audit(self, database_url):
        """How many acknowledged batches are lost, how many are in part, and how far the counts are
        off.
        """
        sizes = Counter()
        with closing(Store(database_url)) as store, store.read() as tx:
            for kind in (ratings, events):
                after = 0
                while page := kind.page(tx, after, 50_000):
                    sizes.update(row.user for row in page.values())
                    after = max(page)
            counted = state.read(tx)
        lost, partial = (
            set(self.acknowledged) - set(sizes),
            [n for n in sizes.values() if n != BATCH],
        )
        return len(lost), len(partial), counted.ratings + counted.events - sizes.total()
