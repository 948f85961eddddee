"""Who may do what. Every request passes here before its body is read, so a new route is closed by default."""

from starlette.datastructures import MutableHeaders
from starlette.requests import HTTPConnection
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from flowq.farm.remote.session import CLIENT_HEADER
from flowq.protocol.calls import CALLER
from flowq.protocol.errors import Forbidden, RateLimited, Unauthorized
from flowq.server.access.sessions import login_page, sessions_in
from flowq.server.access.throttle import GUESSES, Throttle
from flowq.server.access.tokens import Role, Tokens, is_unexpired
from flowq.server.wire.errors import READ_ONLY, refusal

CSRF_HEADER = "X-Requested-With"
"""A page of another origin cannot send it, since the server answers no CORS preflight."""

_OPEN = frozenset({"/healthz", "/readyz", "/login"})
_HEADERS = {
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
    "Referrer-Policy": "no-referrer",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-store",
}
_SHORTEST_CLIENT_ID = 32


class _Throttled(Exception):
    def __init__(self, seconds: int) -> None:
        self.seconds = seconds


class AccessMiddleware:
    """Refuses a request whose token, cookie or signed link does not allow it, and adds the security headers."""

    def __init__(self, app: ASGIApp, tokens: Tokens) -> None:
        self._app, self._tokens = app, tokens
        # Whoever guesses a token can sign a cookie or a link with it, so those are guesses too. They are counted
        # apart, so that wrong tokens cost no browser its session, even on a server that has not seen it yet.
        self._of_tokens, self._of_signatures = Throttle(), Throttle()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for name, value in _HEADERS.items():
                    headers.setdefault(name, value)
            await send(message)

        refused = None if scope["type"] == "lifespan" else self._refusal(HTTPConnection(scope))
        if role := scope.get("state", {}).get("role"):
            CALLER.set({"id": f"token@{(scope.get('client') or ['unknown'])[0]}", "scopes": [role]})
        if refused and scope["type"] == "websocket":
            await send({"type": "websocket.close", "code": 1008})
        else:
            await (refused or self._app)(scope, receive, with_headers)

    def _role(self, connection: HTTPConnection) -> tuple[Role | None, bool]:
        """Also whether it comes from a cookie, which a browser sends without being asked."""
        scheme, _, token = connection.headers.get("authorization", "").partition(" ")
        if scheme.lower() == "bearer":
            return self._role_of_token(connection, token.strip()), False
        # Any page may open a WebSocket, so a cookie counts for nothing there.
        if connection.scope["type"] == "websocket":
            return self._role_of_token(connection, connection.query_params.get("api_key", "")), False
        if self._is_signed_link(connection):
            return "read", False
        return self._role_of_cookies(connection), True

    def _role_of_token(self, connection: HTTPConnection, token: str) -> Role | None:
        if not token:
            return None
        throttle, client = self._of_tokens, connection.headers.get(CLIENT_HEADER, "")
        if (role := self._tokens.role_of(token)) and self._tokens.is_random(role):
            return role
        if (wait := throttle.wait(_address(connection))) and not throttle.trusts(f"{token}\n{client}"):
            raise _Throttled(wait)
        if role is None:
            throttle.count(_address(connection), [token])
        elif len(client) >= _SHORTEST_CLIENT_ID:
            throttle.trust(f"{token}\n{client}")
        return role

    def _is_signed_link(self, connection: HTTPConnection) -> bool:
        if not is_unexpired(signature := connection.query_params.get("signature", "")):
            return False
        opens = self._tokens.opens(signature, path := connection.scope["path"])
        if not (opens and self._tokens.is_random("write")) and (wait := self._of_signatures.wait(_address(connection))):
            raise _Throttled(wait)
        if not opens:
            self._of_signatures.count(_address(connection), [f"{path}\n{signature}"])
        return opens

    def _role_of_cookies(self, connection: HTTPConnection) -> Role | None:
        """Every farm's cookie counts alike, or the count would give away ours, whose name follows from the token."""
        throttle, session = self._of_signatures, connection.cookies.get(self._tokens.cookie, "")
        if (role := self._tokens.role_of_session(session)) and self._tokens.is_random(role):
            return role
        sent = [f"{name}={value}" for name, value in sessions_in(connection).items()]
        if not throttle.trusts(session):
            if sent and (wait := throttle.wait(_address(connection))):
                raise _Throttled(wait)
            if len(sent) > GUESSES:
                role = None
        if role is None:
            throttle.count(_address(connection), sent)
        elif self._tokens.is_unguessable(session):
            throttle.trust(session)
        return role

    def _refusal(self, connection: HTTPConnection) -> Response | None:
        path, method = connection.scope["path"], connection.scope.get("method", "GET")
        if path in _OPEN:
            return None
        try:
            role, by_cookie = self._role(connection)
        except _Throttled as throttled:
            later = {"Retry-After": str(throttled.seconds)}
            if _wants_page(connection):
                return login_page(429, later)
            cause = "Too many wrong tokens have come from this address."
            return refusal(RateLimited(f"{cause} Try again in {throttled.seconds} s."), later)
        connection.state.role, connection.state.trust_session = role, self._of_signatures.trust
        if role is None:
            challenge = {"WWW-Authenticate": "Bearer"}
            if _wants_page(connection):
                return login_page(401, challenge)
            remedy = "Send `Authorization: Bearer TOKEN`, or for flowq's own commands set FLOWQ_TOKEN."
            return refusal(Unauthorized(f"The request has no valid token. {remedy}"), challenge)
        if method in ("GET", "HEAD"):
            return None
        if by_cookie and CSRF_HEADER not in connection.headers:
            return refusal(Forbidden(f"A session's request that changes something needs an {CSRF_HEADER} header."))
        if role == "read" and path != "/api/session":
            return refusal(Forbidden(READ_ONLY))
        return None


def _wants_page(connection: HTTPConnection) -> bool:
    is_page = connection.scope.get("method") == "GET" and not connection.scope["path"].startswith("/api/")
    return is_page and "text/html" in connection.headers.get("accept", "")


def _address(connection: HTTPConnection) -> str:
    """uvicorn takes it from X-Forwarded-For, if the peer is a proxy that it trusts."""
    return connection.client.host if connection.client else ""
