import io
import pickle
import socket
from email.utils import formatdate

import httpx
import pytest

from unitrec import ApiError, Client, NoReply
from unitrec.client import connection

CSV = b"user,item,rating\nann,x,2\n"


@pytest.fixture(autouse=True)
def pauses(monkeypatch):
    pauses = []
    monkeypatch.setattr(connection, "sleep", pauses.append)
    return pauses


def refusal(status, code="busy", retry_after=None):
    def mishap(request, deliver):
        request.read()
        headers = {"Retry-After": retry_after} if retry_after else {}
        return httpx.Response(status, json={"code": code, "detail": "No."}, headers=headers)

    return mishap


def lost_reply(request, deliver):
    deliver(request).close()
    raise httpx.ReadError("reset")


def no_connection(request, deliver):
    raise httpx.ConnectError("refused")


def test_a_refusal_carries_the_problem_and_is_not_retried(client, line):
    with pytest.raises(ApiError) as raised:
        client.rate("ann", "x", 0)
    error = pickle.loads(pickle.dumps(raised.value))
    assert (error.status, error.code, error.errors[0].at) == (422, "invalid_request", "body.rating")
    assert "declare a scale" in error.detail
    assert str(error) == f"422 invalid_request: {error.detail}"
    assert error.request_id
    assert len(line.sent) == 1


def test_a_token_acts_for_its_user_alone(serve, connect):
    api = serve(api_key="secret")
    browser = connect(api, connect(api, "secret\n").mint_token("ann").token)
    assert browser.rate("ann", "x", 2).stored == 1
    with pytest.raises(ApiError, match="403 forbidden"):
        browser.rate("bob", "x", 2)
    with pytest.raises(ApiError, match="401 unauthorized"):
        connect(api).import_file("ratings", io.BytesIO(CSV * 200_000))


@pytest.mark.parametrize("status", [200, 301, 500])
@pytest.mark.parametrize("body", [b"<html>", b"[]", b'{"detail": "Not Found"}'])
def test_another_servers_reply_is_named_as_such(line, status, body):
    line.mishaps = [lambda *_: httpx.Response(status, content=body)]
    with Client("http://127.0.0.1", transport=line) as client, pytest.raises(ApiError) as raised:
        client.get_stats()
    assert (raised.value.status, raised.value.code) == (status, "unexpected_reply")


def test_pauses_double_until_the_retries_run_out(client, line, pauses):
    line.mishaps = [refusal(502), no_connection, refusal(503), refusal(429)]
    with pytest.raises(ApiError, match="429 busy"):
        client.get_stats()
    assert all(top / 2 <= pause <= top for pause, top in zip(pauses, [0.25, 0.5, 1], strict=True))


def test_retry_after_is_honoured_in_seconds_or_as_a_date(client, line, pauses, monkeypatch):
    monkeypatch.setattr(connection, "time", lambda: 1_000)
    dated = formatdate(1_030, usegmt=True)
    line.mishaps = [refusal(429, retry_after=each) for each in ("7", dated, "soon")]
    assert client.rate("ann", "x", 2).stored == 1
    assert all(0 < pause - asked <= 1 for pause, asked in zip(pauses, [7, 30, 0], strict=True))


def test_a_long_retry_after_and_a_failed_fit_are_raised_at_once(client, line, pauses):
    line.mishaps = [refusal(429, retry_after="3600"), refusal(503, "fit_failed", "1")]
    with pytest.raises(ApiError) as raised:
        client.refit()
    assert raised.value.retry_after == 3_600
    with pytest.raises(ApiError, match="fit_failed"):
        client.refit()
    assert pauses == []


def test_a_lost_reply_repeats_a_rating_but_no_delete_or_import(client, line):
    line.mishaps = [lost_reply]
    assert client.rate("ann", "x", 2).revision == 2
    line.mishaps = [no_connection, refusal(429), lost_reply]
    with pytest.raises(NoReply, match="DELETE"):
        client.delete_rating("ann", "x")
    assert client.get_stats().ratings == 0
    line.mishaps = [lost_reply]
    with pytest.raises(NoReply, match="import"):
        client.import_file("ratings", io.BytesIO(CSV))


def test_a_retried_import_sends_the_file_again_from_where_it_stood(client, line):
    file = io.BytesIO(b"\xff\x00" + CSV)
    file.seek(2)
    line.mishaps = [refusal(429)]
    report = client.import_file("ratings", file)
    assert (report.stored, report.columns[0].name) == (1, "user")


def test_a_broken_export_leaves_the_old_file(client, line, tmp_path):
    def half():
        yield b"user,"
        raise httpx.ReadError("reset")

    (folder := tmp_path / "out").mkdir()
    (folder / "ratings.csv").write_bytes(CSV)
    line.mishaps = [lambda *_: httpx.Response(200, content=half())]
    with pytest.raises(NoReply):
        client.export_file("ratings", folder / "ratings.csv")
    assert [file.read_bytes() for file in folder.iterdir()] == [CSV]


def test_a_silent_server_times_out_and_only_a_quick_request_is_retried(line, pauses):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"http://127.0.0.1:{silent.getsockname()[1]}"
        with Client(url, timeout=0.05, job_timeout=0.05, retries=1, transport=line) as client:
            with pytest.raises(NoReply, match="Timeout"):
                client.get_stats()
            assert len(line.sent) == 2
            with pytest.raises(NoReply, match="Timeout"):
                client.complete((1, 1), {(0, 0): 1})
            assert len(line.sent) == 3


def test_refit_gives_up_where_no_refit_task_runs(serve, connect):
    api = serve(refit=False, refit_wait_seconds=0)
    api.rate(("ann", "x", 2))
    with pytest.raises(NoReply):
        connect(api, job_timeout=0.1).refit()


@pytest.mark.parametrize(
    "settings", [{"url": "localhost:8000"}, {"api_key": "clé"}, {"batch_size": 0}]
)
def test_a_wrong_setting_is_named(settings):
    with pytest.raises(ValueError, match=f"^{next(iter(settings))} must"):
        Client(**{"url": "http://127.0.0.1"} | settings)
