"""Serving the console's files. They hold no data, so they need no key."""

from pathlib import Path

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

_FOLDER = Path(__file__).parent.parent / "console"
# Not left to `mimetypes`, which on some systems calls a script plain text.
_MEDIA_TYPES = {".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
    "img-src http: https:; "  # items' pictures are wherever the shop keeps them
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'"
)
_HEADERS = {
    "Content-Security-Policy": _POLICY,
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


def routes() -> list[Route]:
    """One for each file, so that any other path or method is refused as the API refuses it."""
    files = [file for file in _FOLDER.iterdir() if file.suffix in _MEDIA_TYPES]
    return [
        _route("/", _FOLDER / "index.html", "text/html"),
        *(_route(f"/console/{file.name}", file, _MEDIA_TYPES[file.suffix]) for file in files),
    ]


def _route(path: str, file: Path, media_type: str) -> Route:
    content = file.read_bytes()

    async def send(_: Request) -> Response:
        return Response(content, headers=_HEADERS, media_type=media_type)

    return Route(path, send)
