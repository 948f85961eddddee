"""The farm's two tokens, and the browser sessions that stand for them."""

import hashlib
import hmac
import re
import secrets
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, Self, TypeAlias

from flowq.atomic import read_or_create
from flowq.protocol.errors import FlowqError
from flowq.settings import Settings

Role: TypeAlias = Literal["write", "read"]

COOKIE_PREFIX = "flowq-"
SESSION_SECONDS = 30 * 86400
_LINK_SECONDS = 3600


def _new_token() -> str:
    return secrets.token_hex(24)


def _checked(token: str, source: object) -> str:
    if not re.fullmatch(r"[!-~]+", token):
        raise FlowqError(f"{source} is not a token: use ASCII without spaces, as from `openssl rand -hex 24`.")
    return token


def _refuse_read_token(token: str, file: Path) -> None:
    """A terminal in which the read-only token was set for a command would give that token's holders every right."""
    with suppress(OSError):
        if file.read_bytes().strip() == token.encode():
            raise FlowqError(
                f"FLOWQ_TOKEN holds the read-only token from {file}, and a server would let it change everything. "
                "Unset FLOWQ_TOKEN, or give it the full token."
            )


def _same(given: str, known: str) -> bool:
    return hmac.compare_digest(given.encode(errors="replace"), known.encode())


def _signed(token: str, purpose: str, expires: int) -> str:
    return f"{expires}.{hmac.new(token.encode(), ascii([purpose, expires]).encode(), 'sha256').hexdigest()}"


def is_unexpired(signature: str) -> bool:
    """Anyone can tell this much, without the token."""
    return bool(re.fullmatch(r"[0-9]{1,12}", expires := signature.partition(".")[0])) and int(expires) >= time.time()


def _is_valid(signature: str, token: str, purpose: str) -> bool:
    return is_unexpired(signature) and _same(signature, _signed(token, purpose, int(signature.partition(".")[0])))


@dataclass(frozen=True, slots=True)
class Tokens:
    """The full and the read-only token. Sessions and links are signed with them, so the server stores neither."""

    write: str = field(repr=False)
    read: str | None = field(default=None, repr=False)

    @classmethod
    def of(cls, settings: Settings) -> Self:
        """Without FLOWQ_TOKEN they are kept in the home folder. With it, none is written or taken from there."""
        write, read = settings.home / "token", settings.home / "read-token"
        reading = settings.read_token and _checked(settings.read_token.strip(), "FLOWQ_READ_TOKEN")
        try:
            if settings.token:
                tokens = cls(_checked(settings.token.strip(), "FLOWQ_TOKEN"), reading)
                _refuse_read_token(tokens.write, read)
            else:
                tokens = cls(
                    _checked(read_or_create(write, _new_token), write),
                    reading or _checked(read_or_create(read, _new_token), read),
                )
        except OSError as error:
            raise FlowqError(f"No token can be kept in {settings.home}: {error.strerror}. Set FLOWQ_TOKEN.") from None
        if tokens.read == tokens.write:
            raise FlowqError("FLOWQ_READ_TOKEN equals the full token, so it could write too. Give it another value.")
        return tokens

    @property
    def _by_role(self) -> dict[Role, str]:
        return {"write": self.write, "read": self.read} if self.read else {"write": self.write}

    @property
    def cookie(self) -> str:
        """Cookies know no ports, so two farms on one host need two names."""
        return f"{COOKIE_PREFIX}{hashlib.sha256(self.write.encode()).hexdigest()[:4]}"

    def is_random(self, role: Role) -> bool:
        """Whether its token has the form of a generated one, whose 192 bits nobody can guess at any rate."""
        return bool(re.fullmatch(r"[0-9a-f]{48,}", token := self._by_role[role])) and len(set(token)) >= 10

    def role_of(self, token: str) -> Role | None:
        return next((role for role, known in self._by_role.items() if _same(token, known)), None)

    def session(self, role: Role) -> str:
        """It does not reveal its token, and ends when that is changed."""
        salt = f"~{secrets.token_hex(16)}"
        return _signed(self._by_role[role], f"session{salt}", int(time.time()) + SESSION_SECONDS) + salt

    @staticmethod
    def is_unguessable(session: str) -> bool:
        """Whether even the token would not give it. flowq 0.1.0's have no random part."""
        return "~" in session

    def role_of_session(self, session: str) -> Role | None:
        signature, mark, salt = session.partition("~")
        purpose = f"session{mark}{salt}"
        return next((role for role, known in self._by_role.items() if _is_valid(signature, known, purpose)), None)

    def link(self, path: str) -> str:
        """It lets anyone read that one path for a while."""
        return f"{path}?signature={_signed(self.write, path, int(time.time()) + _LINK_SECONDS)}"

    def opens(self, signature: str, path: str) -> bool:
        return path.startswith("/") and _is_valid(signature, self.write, path)
