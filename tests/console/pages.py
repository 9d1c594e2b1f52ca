"""What the browser tests share."""

import re
from urllib.parse import urlencode

TRIO = [("ann", "x", 2), ("ann", "y", 4), ("bob", "x", 1)]


def visit(page, api, view="", **parameters):
    page.goto(f"{api.url}/#/{view}?{urlencode(parameters)}")


def card(page, title):
    return page.get_by_role("region", name=title, exact=True)


def button(within, name):
    return within.get_by_role("button", name=name, exact=True)


def names(within):
    return within.locator("li a, td a")


def lose_next_revision(page):
    """The next rating is acknowledged with a revision that the service has never reached."""

    def answer(route):
        response = route.fetch()
        route.fulfill(response=response, json=response.json() | {"revision": 1_000})

    page.route(re.compile(r"/v1/ratings\??$"), answer, times=1)


def stored(api, user):
    return {
        each["item"]: each["rating"] for each in api.listing("/v1/ratings", "ratings", user=user)
    }


def stock(api):
    """Two groups of users, who like the red films and the blue films. Ann has rated two red."""
    films = [f"{colour}-{n}" for colour in ("red", "blue") for n in range(6)]
    api.ok("POST", "/v1/items", [{"item": f, "title": f.title(), "tags": [f[:-2]]} for f in films])
    api.ok("POST", "/v1/users", [{"user": "ann", "features": {"age": "25-34"}}])
    ratings = [
        (f"user-{user}", film, 5 - at % 2 if at // 6 == user % 2 else 2)
        for user in range(30)
        for at, film in enumerate(films)
        if (user // 2 + at) % 6 < (5 if at // 6 == user % 2 else 1)
    ]
    api.rate(*ratings, ("ann", "red-0", 5), ("ann", "red-1", 4))
    api.refit()
    return api
