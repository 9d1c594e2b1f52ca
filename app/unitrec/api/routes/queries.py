"""Predictions and rankings."""

from typing import Annotated, Self

from fastapi import Query
from pydantic import Field, model_validator, with_config
from typing_extensions import TypedDict

from unitrec import replies
from unitrec.api.access import OWN_READ, READ
from unitrec.api.fields import Features, Fresh, Id, Label, Number, TextLabel, UrlId, closed
from unitrec.api.routing import Call, Router
from unitrec.errors import Fault, InvalidRequest, NoModel
from unitrec.records import MAX_BATCH, MAX_TAGS, check_ratings
from unitrec.serving import audience, predictions, rankings
from unitrec.serving.served import Slot

router = Router("Queries")

MAX_N = 1_000
MAX_OFFSET = 100_000
MAX_AUDIENCE_OFFSET = 10_000  # each user up to the offset is read and scored
MAX_VISITOR_RATINGS = 10_000


class PairQuery(Fresh):
    user: UrlId
    item: UrlId


@with_config(closed({"user": "bob", "item": "y"}))
class WantedPair(TypedDict):
    user: Id
    item: Id


class PredictionRequest(Fresh):
    model_config = closed({"pairs": [{"user": "bob", "item": "y"}]})
    pairs: list[WantedPair] = Field(max_length=MAX_BATCH)


class Filters(Fresh):
    n: int = Field(10, ge=1, le=MAX_N)
    offset: int = Field(0, ge=0, le=MAX_OFFSET)
    tag: list[TextLabel] = Field(default_factory=list, max_length=MAX_TAGS, description="Any of.")
    exclude: list[UrlId] = Field(default_factory=list, max_length=MAX_BATCH)
    min_support: int | None = Field(
        None,
        ge=0,
        le=2**31,
        description="Drop items with fewer ratings. Without it, `lli` and `lli3d` list "
        "well-supported items first; `1` gives the paper's pure order.",
    )


class Options(Filters):
    include_rated: bool = False
    explain: bool = Field(False, description="With `personal`, add `because` to each item.")


class RecommendationQuery(Options):
    user: UrlId


@with_config(closed({"item": "x", "rating": 5}))
class VisitorRating(TypedDict):
    item: Id
    rating: Number


class RecommendationRequest(Options):
    """For a stored `user`, or for a visitor with the `ratings` and `features` given, if any."""

    model_config = closed({"ratings": [{"item": "x", "rating": 5}], "n": 3})
    user: Id | None = None
    ratings: list[VisitorRating] | None = Field(None, max_length=MAX_VISITOR_RATINGS)
    features: Features | None = None
    candidates: list[Id] | None = Field(None, max_length=MAX_BATCH, description="Rank only these.")
    tag: list[Label] = Field(default_factory=list, max_length=MAX_TAGS, description="Any of.")
    exclude: list[Id] = Field(default_factory=list, max_length=MAX_BATCH)

    @model_validator(mode="after")
    def _user_or_visitor(self) -> Self:
        if self.user is not None and (self.ratings is not None or self.features is not None):
            raise ValueError("give either a stored user, or a visitor's ratings and features")
        return self


class AudienceQuery(Fresh):
    item: UrlId
    n: int = Field(10, ge=1, le=MAX_N)
    offset: int = Field(0, ge=0, le=MAX_AUDIENCE_OFFSET)


class SimilarQuery(Filters):
    item: UrlId


_PREDICTED = replies.Predicted("bob", "y", 2, 2, "model")
_PREDICTION = replies.Prediction(**vars(_PREDICTED), model="lli", version=1)
_PREDICTIONS = replies.Predictions("lli", 1, [_PREDICTED])
_ROW = {"item": "y", "title": None, "rating": 2, "raw": 2, "support": 1}
_LIST = {"model": "lli", "version": 1, "user": "bob", "source": "model", "items": [_ROW]}
_AUDIENCE = replies.Audience("lli", 1, "y", [replies.AudienceMember("bob", 2, 2)])
_SIMILAR = replies.Similar("personal", 1, "x", [replies.SimilarItem("y", None, 0.8)])


@router.route("GET /v1/predictions", "Predict a rating", OWN_READ, _PREDICTION, [NoModel])
async def predict(call: Call, query: Annotated[PairQuery, Query()]) -> replies.Prediction:
    """Unknown ids are not errors: `source` says what the value rests on."""
    call.act_for(query.user)
    slot = await call.service.slot(query.model, query.after)
    return await predictions.predict(call.service, slot, query.user, query.item)


@router.route("GET /v1/recommendations", "Recommend items", OWN_READ, _LIST, [NoModel])
async def recommend(
    call: Call, query: Annotated[RecommendationQuery, Query()]
) -> replies.Recommendations:
    """`lli` ranks items in the same order for everybody; `personal` ranks them by taste."""
    call.act_for(query.user)
    slot = await call.service.slot(query.model, query.after)
    return await rankings.recommend(call.service, slot, query.user, query)


@router.route("POST /v1/predictions", "Predict many ratings", OWN_READ, _PREDICTIONS, [NoModel])
async def predict_many(
    call: Call, query: Annotated[Fresh, Query()], body: PredictionRequest
) -> replies.Predictions:
    """The predictions come in the order of the pairs."""
    pairs = [(pair["user"], pair["item"]) for pair in body.pairs]
    for user, _ in pairs:
        call.act_for(user)
    return await predictions.predict_many(call.service, await _slot(call, query, body), pairs)


@router.route(
    "POST /v1/recommendations", "Rank candidates, or serve a visitor", OWN_READ, _LIST, [NoModel]
)
async def recommend_for(
    call: Call, query: Annotated[Fresh, Query()], body: RecommendationRequest
) -> replies.Recommendations:
    call.act_for(body.user)
    slot, given = await _slot(call, query, body), body.ratings or []
    check_ratings([row["rating"] for row in given], call.service.state.scale, "body.ratings")
    visitor = rankings.Visitor({row["item"]: row["rating"] for row in given}, body.features or {})
    return await rankings.recommend(call.service, slot, body.user or visitor, body, body.candidates)


@router.route("GET /v1/audience", "Find an item's audience", READ, _AUDIENCE, [NoModel])
async def get_audience(call: Call, query: Annotated[AudienceQuery, Query()]) -> replies.Audience:
    """The users predicted to rate it highest, among those who have not."""
    slot = await call.service.slot(query.model, query.after)
    return await audience.audience(call.service, slot, query.item, query.n, query.offset)


@router.route("GET /v1/similar", "Find similar items", OWN_READ, _SIMILAR, [NoModel])
async def get_similar(call: Call, query: Annotated[SimilarQuery, Query()]) -> replies.Similar:
    """Always from `personal`, whatever `model` says. An item without ratings has none."""
    slot = await call.service.slot("personal", query.after)
    return rankings.similar(call.service, slot, query.item, query)


async def _slot(call: Call, query: Fresh, body: Fresh) -> Slot:
    """A POST takes `model` and `after` in its query or in its body."""
    if query.model and body.model and query.model != body.model:
        raise InvalidRequest.of([Fault("body.model", "differs from the query's; give only one")])
    return await call.service.slot(
        body.model or query.model, max(query.after or 0, body.after or 0)
    )
