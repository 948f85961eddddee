"""Who may do what. Every request passes here before its body is read, so a new route is closed by default."""

from starlette.datastructures import MutableHeaders
from starlette.requests import HTTPConnection
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from flowq.server.sessions import login_page
from flowq.server.tokens import Role, Tokens
from flowq.server.wire import problem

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


class AccessMiddleware:
    """Refuses a request whose token, cookie or signed link does not allow it, and adds the security headers."""

    def __init__(self, app: ASGIApp, tokens: Tokens) -> None:
        self._app, self._tokens = app, tokens

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for name, value in _HEADERS.items():
                    headers.setdefault(name, value)
            await send(message)

        refusal = None if scope["type"] == "lifespan" else self._refusal(HTTPConnection(scope))
        if refusal and scope["type"] == "websocket":
            await send({"type": "websocket.close", "code": 1008})
        else:
            await (refusal or self._app)(scope, receive, with_headers)

    def _role(self, connection: HTTPConnection) -> tuple[Role | None, bool]:
        """Also whether it comes from a cookie, which a browser sends without being asked."""
        scheme, _, token = connection.headers.get("authorization", "").partition(" ")
        if scheme.lower() == "bearer":
            return self._tokens.role_of(token.strip()), False
        # Any page may open a WebSocket, so a cookie counts for nothing there.
        if connection.scope["type"] == "websocket":
            return self._tokens.role_of(connection.query_params.get("api_key", "")), False
        if self._tokens.opens(connection.query_params.get("signature", ""), connection.scope["path"]):
            return "read", False
        return self._tokens.role_of_session(connection.cookies.get(self._tokens.cookie, "")), True

    def _refusal(self, connection: HTTPConnection) -> Response | None:
        path, method = connection.scope["path"], connection.scope.get("method", "GET")
        if path in _OPEN:
            return None
        role, by_cookie = self._role(connection)
        connection.state.role = role
        if role is None:
            challenge = {"WWW-Authenticate": "Bearer"}
            if method == "GET" and not path.startswith("/api/") and "text/html" in connection.headers.get("accept", ""):
                return login_page(401, challenge)
            remedy = "Send `Authorization: Bearer TOKEN`, or for flowq's own commands set FLOWQ_TOKEN."
            return problem(401, [f"The request has no valid token. {remedy}"], challenge)
        if method in ("GET", "HEAD"):
            return None
        if by_cookie and CSRF_HEADER not in connection.headers:
            return problem(403, [f"A session's request that changes something needs an {CSRF_HEADER} header."])
        if role == "read" and path != "/api/session":
            return problem(403, ["This token may only read. Use the farm's full token."])
        return None
