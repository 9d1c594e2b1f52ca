from contextlib import ExitStack

import httpx
import pytest

from unitrec import Client


class Line(httpx.HTTPTransport):
    """The way to a real server. Each of `mishaps` stands in for the sending of one request."""

    def __init__(self):
        super().__init__(verify=False)
        self.sent, self.mishaps = [], []

    def handle_request(self, request):
        self.sent.append(request)
        mishap = self.mishaps.pop(0) if self.mishaps else None
        deliver = super().handle_request
        return mishap(request, deliver) if mishap else deliver(request)


@pytest.fixture
def line():
    return Line()


@pytest.fixture
def connect(line):
    with ExitStack() as stack:
        yield lambda api, *key, **settings: stack.enter_context(
            Client(api.url, *key, transport=line, **settings)
        )


@pytest.fixture
def client(connect, api):
    return connect(api)
