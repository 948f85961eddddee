import socket
import stat
import time

import pytest

from flowq.embedded import api
from flowq.protocol.errors import FlowqError
from flowq.server.access.tokens import SESSION_SECONDS, Tokens
from flowq.settings import Settings


def test_tokens_are_generated_once_into_private_files(tmp_path):
    tokens = Tokens.of(Settings(home=tmp_path))
    assert tokens == Tokens.of(Settings(home=tmp_path))
    assert {path.name: stat.S_IMODE(path.stat().st_mode) for path in tmp_path.iterdir()} == {
        "token": 0o600,
        "read-token": 0o600,
    }
    assert [tokens.role_of((tmp_path / name).read_text().strip()) for name in ("token", "read-token")] == [
        "write",
        "read",
    ]
    assert tokens.write not in repr(tokens)


def test_a_given_token_makes_the_files_count_for_nothing(tmp_path):
    old, new = Tokens.of(Settings(home=tmp_path)), Tokens.of(Settings(home=tmp_path, token="given"))
    assert [new.role_of(token) for token in ("given", old.write, old.read, "", "\ud800")] == ["write", *[None] * 4]


@pytest.mark.parametrize("given", [{"token": " "}, {"token": "a b"}, {"token": "same", "read_token": "same"}])
def test_an_unusable_token_is_refused(tmp_path, given):
    with pytest.raises(FlowqError, match="TOKEN"):
        Tokens.of(Settings(home=tmp_path, **given))


def test_an_emptied_token_file_lets_nobody_in(tmp_path):
    (tmp_path / "token").touch()
    with pytest.raises(FlowqError, match="is not a token"):
        Tokens.of(Settings(home=tmp_path))


def test_sessions_and_links_end_with_time_and_with_their_token(monkeypatch):
    tokens, changed = Tokens("a", "b"), Tokens("c", "d")
    session, signature = tokens.session("read"), tokens.link("/x").partition("=")[2]
    assert (tokens.role_of_session(session), tokens.opens(signature, "/x")) == ("read", True)
    assert not (changed.role_of_session(session) or changed.opens(signature, "/x"))
    assert not (
        tokens.role_of_session(signature) or tokens.opens(signature, "/y") or tokens.role_of_session(f"9{session}")
    )
    later = time.time() + SESSION_SECONDS + 1
    monkeypatch.setattr(time, "time", lambda: later)
    assert not (tokens.role_of_session(session) or tokens.opens(signature, "/x"))


def test_a_taken_port_is_an_error_only_when_it_was_asked_for(monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        monkeypatch.setattr(api, "DEFAULT_PORT", port := taken.getsockname()[1])
        with pytest.raises(FlowqError, match="Choose another --port"):
            api.listen("127.0.0.1", port)
        with api.listen("127.0.0.1", None) as other:
            assert other.getsockname()[1] != port


def test_a_server_does_not_take_its_own_read_only_token_as_the_full_one(tmp_path):
    generated = Tokens.of(Settings(home=tmp_path))
    with pytest.raises(FlowqError, match=r"FLOWQ_TOKEN holds the read-only token .* Unset FLOWQ_TOKEN"):
        Tokens.of(Settings(home=tmp_path, token=generated.read))
    assert Tokens.of(Settings(home=tmp_path, token=generated.write)) == Tokens(generated.write)
