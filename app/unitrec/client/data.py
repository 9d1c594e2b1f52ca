"""The client's methods for ratings, users and items."""

from collections.abc import Iterable, Iterator, Mapping
from datetime import datetime
from typing import Any, TypedDict, Unpack

from unitrec import replies
from unitrec.client import rows, wire
from unitrec.client.base import Base
from unitrec.client.wire import Id

Features = Mapping[str, str | int]


class ItemFields(TypedDict, total=False):
    title: str | None
    tags: Iterable[str]
    available: bool
    attributes: Mapping[str, Any]


class Data(Base):
    def rate(
        self, user: Id, item: Id, rating: float, timestamp: datetime | str | float | None = None
    ) -> replies.Written:
        """A timestamp without an offset is UTC. A rating without one replaces whatever is there."""
        body = {"user": user, "item": item, "rating": rating, "timestamp": timestamp}
        return self._write(replies.Written, "POST /v1/ratings", body)

    def rate_many(self, ratings: rows.Rows) -> replies.Written:
        """Rows of user, item, rating and, optionally, timestamp. Each batch is all or nothing."""
        given = rows.objects(ratings, "user item rating", "timestamp")
        return self._write_many("/v1/ratings", given)

    def list_ratings(
        self, *, user: Id | None = None, item: Id | None = None
    ) -> Iterator[replies.Rating]:
        query = wire.texts(user=user, item=item)
        for page in self._pages(replies.RatingPage, "/v1/ratings", **query):
            yield from page.ratings

    def delete_rating(self, user: Id, item: Id) -> replies.Revision:
        return self._delete("/v1/ratings", user=wire.text(user), item=wire.text(item))

    def get_scale(self) -> replies.Scale:
        return self._get(replies.Scale, "/v1/scale")

    def set_scale(self, min: float, max: float) -> replies.ScaleWritten:
        return self._write(replies.ScaleWritten, "PUT /v1/scale", {"min": min, "max": max})

    def get_stats(self) -> replies.Stats:
        return self._get(replies.Stats, "/v1/stats")

    def get_distribution(self) -> replies.Distribution:
        return self._get(replies.Distribution, "/v1/stats/distribution")

    def get_user(self, user: Id) -> replies.User:
        return self._get(replies.User, wire.path("users", user))

    def put_user(self, user: Id, *, features: Features | None = None) -> replies.UserWritten:
        """`features` replaces all the user's features; left out, it keeps them."""
        body = {} if features is None else {"features": features}
        return self._write(replies.UserWritten, f"PUT {wire.path('users', user)}", body)

    def put_users(self, users: rows.Rows) -> replies.Written:
        """Rows with `user` and, optionally, `features`. Each batch is all or nothing."""
        return self._write_many("/v1/users", rows.records(users, "user"))

    def list_users(self, *, q: str | None = None) -> Iterator[replies.User]:
        for page in self._pages(replies.UserPage, "/v1/users", q=q):
            yield from page.users

    def delete_user(self, user: Id) -> replies.Revision:
        """The id, the features, the ratings and the events all go."""
        return self._delete(wire.path("users", user))

    def get_item(self, item: Id) -> replies.Item:
        return self._get(replies.Item, wire.path("items", item))

    def put_item(self, item: Id, **fields: Unpack[ItemFields]) -> replies.ItemWritten:
        """A field that is left out keeps its value."""
        return self._write(replies.ItemWritten, f"PUT {wire.path('items', item)}", fields)

    def put_items(self, items: rows.Rows) -> replies.Written:
        """Rows with `item` and any of `put_item`'s fields. Each batch is all or nothing."""
        return self._write_many("/v1/items", rows.records(items, "item"))

    def list_items(self, *, q: str | None = None) -> Iterator[replies.Item]:
        for page in self._pages(replies.ItemPage, "/v1/items", q=q):
            yield from page.items

    def delete_item(self, item: Id) -> replies.Revision:
        """Its ratings and events go too. To keep them in the fit, make it unavailable instead."""
        return self._delete(wire.path("items", item))
