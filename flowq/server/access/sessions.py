"""Signing a browser in. An <img> or an EventSource can send no token, so it sends a cookie that scripts cannot read."""

import base64
import hashlib
from collections.abc import Mapping
from contextlib import suppress
from http.cookies import CookieError

from fastapi import APIRouter, Request, Response
from starlette.requests import HTTPConnection

from flowq.server.access.throttle import GUESSES
from flowq.server.access.tokens import COOKIE_PREFIX, SESSION_SECONDS, Role, is_unexpired
from flowq.server.wire.encoding import reply
from flowq.server.wire.models import Answer
from flowq.server.wire.routing import api_router

router = api_router("access")
pages = APIRouter(include_in_schema=False)

# The link carries its token after the #, which reaches no server or proxy, and so no log.
_SCRIPT = """
const form = document.forms[0], atLogin = location.pathname.endsWith("/login");
const enter = () => atLogin ? location.replace("/") : location.reload();
async function signIn(token) {
  const answer = await fetch("/api/session", {method: "POST", headers: {Authorization: "Bearer " + token}})
    .catch(() => null);
  if (answer && answer.ok) enter();
  else if (answer && answer.status === 429) form.elements.note.value = (await answer.json()).error;
  else form.elements.note.value = answer ? "That is not this farm's token." : "The token could not be sent.";
}
form.onsubmit = event => { event.preventDefault(); signIn(form.elements.token.value.trim()); };
if (location.hash.startsWith("#token=")) {
  const token = decodeURIComponent(location.hash.slice(7));
  history.replaceState(null, "", location.pathname);
  signIn(token);
} else if (!atLogin) {
  fetch("/api/session").then(answer => answer.ok && enter());
}
"""
_STYLE = """
:root { color-scheme: light dark; font: 15px/1.5 system-ui, sans-serif }
body { display: grid; place-items: center; min-height: 90vh }
form { display: grid; gap: 12px; width: min(24rem, 86vw) }
h1, p { margin: 0 } p { opacity: .7 } output { color: #e5484d; min-height: 1.5em }
input, button { font: inherit; padding: 9px 12px; border-radius: 8px; border: 1px solid #8886 }
button { background: #5b5bd6; color: white; border: 0; cursor: pointer }
"""
_PAGE = f"""<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>Sign in to flowq</title><link rel="icon" href="data:,"><style>{_STYLE}</style>
<form method="post"><h1>flowq</h1>
<p>The token is the server's FLOWQ_TOKEN, or is in the file <code>token</code> in its home folder.</p>
<input name="token" type="password" aria-label="Token" placeholder="Token" autocomplete="current-password" autofocus>
<button>Sign in</button><output name="note"></output></form><script>{_SCRIPT}</script></html>"""


def _source(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"


_POLICY = (
    f"default-src 'none'; script-src {_source(_SCRIPT)}; style-src {_source(_STYLE)}; "
    "img-src data:; connect-src 'self'; form-action 'none'"
)


def login_page(status: int = 200, headers: Mapping[str, str] | None = None) -> Response:
    return Response(_PAGE, status, {**(headers or {}), "Content-Security-Policy": _POLICY}, "text/html")


@pages.get("/login")
async def login() -> Response:
    return login_page()


def sessions_in(connection: HTTPConnection) -> dict[str, str]:
    """By name, those of every farm on this host at which the browser has signed in. Each starts with when it ends."""
    cookies = connection.cookies.items()
    return {name: value for name, value in cookies if name.startswith(COOKIE_PREFIX) and is_unexpired(value)}


class Session(Answer):
    role: Role


@router.get("/session", response_model=Session)
async def get_session(request: Request) -> Response:
    """Find out whether the caller's token or cookie may write, or only read."""
    return reply(request, Session(role=request.state.role))


@router.post("/session", response_model=Session)
async def sign_in(request: Request) -> Response:
    """Exchange the token for a cookie with the same rights."""
    tokens, response = request.app.state.tokens, await get_session(request)
    secure = "https" in (request.url.scheme, request.headers.get("x-forwarded-proto"))
    session = tokens.session(request.state.role)
    response.set_cookie(tokens.cookie, session, SESSION_SECONDS, secure=secure, httponly=True, samesite="strict")
    request.state.trust_session(session)
    if not tokens.is_random(request.state.role):
        # Other farms' cookies count as guesses here, so too many would end this session when the server restarts.
        others = {name: value for name, value in sessions_in(request).items() if name != tokens.cookie}
        for name in sorted(others, key=others.__getitem__, reverse=True)[GUESSES - 1 :]:
            with suppress(CookieError):
                response.delete_cookie(name, httponly=True, samesite="strict")
    return response


@router.delete("/session", status_code=204)
async def sign_out(request: Request) -> Response:
    """Have the browser forget its cookie."""
    response = Response(status_code=204)
    response.delete_cookie(request.app.state.tokens.cookie, httponly=True, samesite="strict")
    return response
