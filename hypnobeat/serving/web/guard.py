"""Refuse requests that another site makes through the user's browser."""

import ipaddress
import re

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from hypnobeat.serving.web.settings import ServiceSettings

_LOOPBACK_NAMES = ("localhost", "127.0.0.1", "::1")
_EVERY_ADDRESS = ("0.0.0.0", "::", "")
_HOST = re.compile(r"(?:\[([0-9a-f:.]+)\]|([a-z0-9._-]+))(?::\d+)?")
_RESPONSE_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data:; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'self'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


class Guard:
    """Middleware that checks Host against DNS rebinding, and Origin against foreign pages."""

    def __init__(self, app: ASGIApp, settings: ServiceSettings) -> None:
        self._app = app
        names = (*_LOOPBACK_NAMES, settings.host, *settings.allowed_hosts)
        self._names = {_strip_port(name.lower()) or name.lower() for name in names}
        self._on_every_address = settings.host in _EVERY_ADDRESS

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_RESPONSE_HEADERS)
            await send(message)

        objection = self._object_to(Headers(scope=scope)) if scope["type"] == "http" else None
        app = JSONResponse({"error": objection}, 403) if objection else self._app
        await app(scope, receive, send_with_headers)

    def _object_to(self, headers: Headers) -> str | None:
        host = headers.get("host", "").lower()
        if not self._is_own_name(_strip_port(host)):
            return "The Host header does not name this server. Start it with --allow-host NAME."
        origin = headers.get("origin")
        if origin is not None and origin.lower() not in (f"http://{host}", f"https://{host}"):
            return "The Origin header names another site. Use this server's own page."
        return None

    def _is_own_name(self, name: str | None) -> bool:
        if name is None:
            return False
        # Rebinding needs a domain name, so a bare address that reached us is one of ours.
        return name in self._names or (self._on_every_address and _is_address(name))


def _strip_port(host: str) -> str | None:
    match = _HOST.fullmatch(host)
    return (match[1] or match[2]) if match else None


def _is_address(name: str) -> bool:
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return False
    return True
