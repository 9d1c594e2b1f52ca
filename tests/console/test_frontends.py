"""The example of docs/frontends.md, run as it is written."""

import socket
import threading
from contextlib import contextmanager

import uvicorn
from playwright.sync_api import expect

from tests import documents
from tests.console.pages import TRIO, button, lose_next_revision, stored


@contextmanager
def backend(listener, api):
    module = {}
    exec(documents.example("frontends.md", "python", api.url), module)
    server = uvicorn.Server(uvicorn.Config(module["app"], log_config=None, ws="none"))
    thread = threading.Thread(target=server.run, args=[[listener]])
    thread.start()
    with module["unitrec"]:
        try:
            yield
        finally:
            server.should_exit = True
            thread.join()


def test_a_page_on_another_origin_renews_its_token_rates_and_outlives_a_restore(
    page, serve, watch, tmp_path, monkeypatch
):
    watch.allow("status of 401", "status of 422")
    with socket.create_server(("127.0.0.1", 0)) as listener:
        origin = f"http://127.0.0.1:{listener.getsockname()[1]}"
        api = serve(api_key="secret", cors_origins=origin, token_known_items=True, token_rate=10)
        api.rate(*TRIO)
        api.refit()
        (tmp_path / "shop.html").write_text(documents.example("frontends.md", "html", api.url))
        monkeypatch.chdir(tmp_path)
        monkeypatch.setenv("UNITREC_API_KEY", "secret")
        stale = {"user": "user-1", "token": "stale"}
        page.route("**/token", lambda route: route.fulfill(json=stale), times=1)
        with backend(listener, api):
            page.goto(origin)
            expect(page.get_by_role("listitem")).to_have_text(["y Like", "x Like"])
            button(page, "Like").first.click()
            expect(page.get_by_role("listitem")).to_have_text(["x Like"])
            lose_next_revision(page)
            button(page, "Like").click()
            expect(page.get_by_role("listitem")).to_have_count(0)
    assert stored(api, "user-1") == {"y": 5, "x": 5}
