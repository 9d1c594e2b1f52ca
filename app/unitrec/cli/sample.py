"""The demo's data: invented films, and users whose tastes are planted by genre."""

from itertools import product

import numpy as np

from unitrec.records import Item, Ratings, Scale, User
from unitrec.store import items, ratings, state, users
from unitrec.store.database import Store

_USERS = 600
_AGES = ["18-24", "25-34", "35-49", "50-64", "65+"]
_TITLE_WORDS = {
    "sci-fi": ("Last Silent Frozen Distant Binary Hollow", "Orbit Signal Colony Nebula Android"),
    "comedy": (
        "Accidental Worst Borrowed Unlikely Great Tiny",
        "Wedding Holiday Uncle Picnic Llama",
    ),
    "thriller": (
        "Midnight Crimson Vanishing Cold Seventh Hidden",
        "Witness Alibi Courier Cipher Debt",
    ),
    "romance": (
        "Summer Second Paper Tender Lisbon Unsent",
        "Letter Waltz Promise Balcony Serenade",
    ),
    "western": ("Dusty Lone Iron Burning Crooked Golden", "Canyon Marshal Saddle Frontier Mesa"),
}


def store_sample(store: Store) -> str:
    """Fill the store, and say with what."""
    rng, genres = np.random.default_rng(0), list(_TITLE_WORDS)
    titles = [
        (f"The {adjective} {noun}", genre)
        for genre, (adjectives, nouns) in _TITLE_WORDS.items()
        for adjective, noun in product(adjectives.split(), nouns.split())
    ]
    films = [
        Item(item=f"film-{number}", title=titles[at][0], tags=[titles[at][1]])
        for number, at in enumerate(rng.permutation(len(titles)), 1)
    ]
    taste = rng.integers(len(genres), size=_USERS)
    ages = np.where(rng.random(_USERS) < 0.6, taste, rng.integers(len(_AGES), size=_USERS))
    people = [User(user=f"user-{n}", features={"age": _AGES[a]}) for n, a in enumerate(ages, 1)]

    favourite = taste[:, None] == [genres.index(film["tags"][0]) for film in films]
    quality, generosity = rng.normal(0, 0.45, len(films)), rng.lognormal(0, 0.12, (_USERS, 1))
    stars = generosity * (2.8 + quality + 1.3 * favourite + rng.normal(0, 0.5, favourite.shape))
    seen = rng.random(favourite.shape) < np.where(favourite, 0.4, 0.1) * np.exp(quality)
    by, of = seen.nonzero()
    rated = Ratings(
        [people[user]["user"] for user in by],
        [films[item]["item"] for item in of],
        stars[seen].round().clip(1, 5).tolist(),
        [None] * len(by),
    )
    with store.write() as tx:
        state.set_scale(tx, Scale(1, 5))
        items.put(tx, films)
        users.put(tx, people)
        ratings.put(tx, [rated])
    return (
        f"This is generated data: {len(by):,} ratings of {len(films)} invented films by users "
        f"user-1 to user-{_USERS}, in {len(genres)} taste groups. It goes when the demo stops."
    )
