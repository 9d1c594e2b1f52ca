"""The console and the API docs behind a proxy, and after a restore."""

import pytest
from playwright.sync_api import expect

from tests.console.pages import TRIO, button, card, lose_next_revision, names, visit
from tests.nginx import nginx


@pytest.mark.parametrize("strips", [False, True])
def test_the_console_and_the_docs_work_under_a_prefix(page, serve, strips):
    api = serve(root_path="/recs")
    api.rate(*TRIO)
    api.refit()
    assert api.get("/recs").headers["location"] == "/recs/"
    with nginx(api, strips=strips) as url:
        page.goto(f"{url}#/users?id=bob")
        expect(names(card(page, "lli"))).to_have_text(["y"])
        page.get_by_role("link", name="API docs").click()
        page.get_by_text("Count the data").click()
        button(page, "Try it out").click()
        button(page, "Execute").click()
        expect(page.locator(".live-responses-table")).to_contain_text('"ratings": 3')
        page.goto("about:blank")


def test_the_console_drops_a_lost_revision_and_follows_its_next_write(page, api, watch):
    watch.allow("status of 422")
    api.rate(*TRIO, ("ann", "z", 3))
    api.refit()
    visit(page, api, "users", id="bob")
    lose_next_revision(page)
    button(card(page, "lli"), "Rate y 4").click()
    expect(names(card(page, "lli"))).to_have_text(["z"])
    with page.expect_request("**/v1/recommendations?*after=3*"):
        button(card(page, "lli"), "Rate z 4").click()
