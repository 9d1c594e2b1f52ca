"""What the browser tests share."""

import re
from urllib.parse import urlencode

from tests.servers import eventually

TRIO = [("ann", "x", 2), ("ann", "y", 4), ("bob", "x", 1)]


def visit(page, api, view="", **parameters):
    page.goto(f"{api.url}/#/{view}?{urlencode(parameters)}")


def card(page, title):
    return page.get_by_role("region", name=title, exact=True)


def button(within, name):
    return within.get_by_role("button", name=name, exact=True)


def names(within):
    return within.locator(":is(li, td) .name")


def hold(page, pattern, act):
    """The matching request that `act` causes, stopped on its way."""
    held = []
    page.route(re.compile(pattern), lambda route: held.append(route), times=1)
    act()
    eventually(lambda: page.evaluate("true") and held)  # routes are handled during a call
    return held[0]


def choose(page, content, name="chosen.csv"):
    data = content.encode() if isinstance(content, str) else content
    file = {"name": name, "mimeType": "application/octet-stream", "buffer": data}
    page.locator("input[type=file]").set_input_files(file)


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


def shop(api):
    """Events alone: each user views the six mugs or the six tents, and buys one. Ann saw a mug."""
    goods = [f"{kind}-{n}" for kind in ("mug", "tent") for n in range(6)]
    items = [
        {"item": good, "title": good.title(), "tags": [good[:-2]]}
        | {"attributes": {"price": at, "brand": "a|b" if at % 3 else "c"}}
        for at, good in enumerate(goods)
    ]
    api.ok("POST", "/v1/items", items)
    log = [
        (f"user-{user}", goods[user % 2 * 6 + (user + step) % 6], type_, user % 3, step)
        for user in range(12)
        for step, type_ in enumerate(["view", "view", "view", "purchase"])
    ]
    events = [
        {"user": user, "item": item, "type": type_, "timestamp": f"2026-01-0{day + 1}T10:0{step}"}
        for user, item, type_, day, step in [*log, ("ann", "mug-0", "view", 2, 0)]
    ]
    api.ok("POST", "/v1/events", events)
    api.refit()
    return api
