"""The FLOWQ_* environment variables. What is not set falls back to files in FLOWQ_HOME.

Each field's docstring is its entry in docs/reference/settings.md, so run `make docs` after you change one. The few
variables that workers read without pydantic are described in tools/reference/settings.py.
"""

import os
import re
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, ValidationError, field_validator
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from flowq.protocol.errors import FlowqError


class Settings(BaseSettings):
    """Where a farm's servers and files are, and who may use it. Each field is the variable of that name."""

    model_config = SettingsConfigDict(env_prefix="FLOWQ_", env_ignore_empty=True, frozen=True, validate_default=True)

    home: Path = Path(".flowq")
    """The folder of the embedded farm, which commands must share to see the same jobs. It holds the tokens and the
    farm's log, and the database and blobs unless other settings put them elsewhere."""
    url: str | None = None
    """The address of a served farm's API, as in `http://10.0.0.1:7777`. Commands and Python clients then use that farm
    over HTTP, and need no other setting but FLOWQ_TOKEN."""
    token: str | None = Field(default=None, repr=False)
    """The token that allows everything, which clients send and the server requires. Without it, the server generates
    one in the file `token` in FLOWQ_HOME. Give all of a farm's coordinators the same."""
    read_token: str | None = Field(default=None, repr=False)
    """On a coordinator: a token that may read everything and change nothing. If FLOWQ_TOKEN is not set either, one is
    generated in the file `read-token` in FLOWQ_HOME."""
    redis_url: str | None = Field(default=None, repr=False)
    """The farm's Redis 7 or Valkey: a `redis://`, `rediss://`, `unix://` or Sentinel URL. `flowq coordinator` and
    `flowq worker` need it. Without it, the embedded farm starts a private Valkey."""
    database_url: str | None = Field(default=None, repr=False)
    """`postgresql://USER:PASSWORD@HOST/DATABASE` or `sqlite:///PATH`. On PostgreSQL, flowq makes the schema `flowq`.
    Without it, the database is the SQLite file `flowq.db` in FLOWQ_HOME. Workers do not need it."""
    storage_url: str | None = None
    """The blob store, which the coordinator and every worker must reach: a shared folder, or `s3://BUCKET/PREFIX`.
    Without it, the store is the folder `blobs` in FLOWQ_HOME."""
    namespace: str = Field(default="default", pattern=r"^[a-z0-9_]{1,40}$")
    """Farms with different namespaces can share one Redis, database and blob store, and see nothing of each other. It
    is up to 40 lower-case letters, digits and underscores."""
    lease_seconds: float = Field(default=10, ge=1, le=3600)
    """On a coordinator: how long a slot or the leader may be silent before its work goes elsewhere, from 1 to 3,600.
    Raise it on a poor network."""
    price_per_hour: float | None = Field(default=None, ge=0, allow_inf_nan=False)
    """On a worker: the price of one slot for an hour, in any currency, so that jobs report a cost. It also prices the
    embedded farm's slots, if it is set when that farm starts. `flowq worker --price-per-hour` overrides it."""
    log_format: Literal["text", "json"] = "text"
    """`text`, or `json` for one object a line, in the logs of a farm's processes."""
    roots: Annotated[list[Path], NoDecode] = []
    """On a coordinator: the folders that a job sent over HTTP may read, separated by `:`. Without any, such a job can
    use only the files that are uploaded with it. Keep FLOWQ_HOME, which holds the tokens, out of them."""
    notify_urls: Annotated[list[str], NoDecode] = Field(default=[], repr=False)
    """On a coordinator: the addresses that a job sent over HTTP may notify, separated by spaces or commas. Each covers
    the paths below it too. Without any, such a job may notify nobody."""
    notify_secret: str | None = Field(default=None, repr=False)
    """On a coordinator: the secret with which notifications are signed, as `whsec_` followed by base64. Without it,
    one is generated in the file `notify-secret` in FLOWQ_HOME. Set it if coordinators run on several hosts."""

    @field_validator("home")
    @classmethod
    def _absolute(cls, home: Path) -> Path:
        return home.expanduser().absolute()

    @field_validator("roots", mode="before")
    @classmethod
    def _split_roots(cls, roots: Any) -> Any:
        return [root for root in roots.split(os.pathsep) if root] if isinstance(roots, str) else roots

    @field_validator("notify_urls", mode="before")
    @classmethod
    def _split_and_check_urls(cls, urls: Any) -> Any:
        if urls := [url for url in re.split(r"\s+|,\s*(?=https?://)", urls) if url] if isinstance(urls, str) else urls:
            from flowq.protocol.webhooks import read_address

            list(map(read_address, urls))
        return urls

    @field_validator("notify_secret")
    @classmethod
    def _check_secret(cls, secret: str | None) -> str | None:
        if secret:
            from flowq.protocol.webhooks import key_of

            key_of(secret)
        return secret

    @property
    def database(self) -> str | Path:
        suffix = "" if self.namespace == "default" else f"-{self.namespace}"
        return self.database_url or self.home / f"flowq{suffix}.db"

    @property
    def storage(self) -> str:
        """Each namespace has its own part of the store, so that pruning one cannot touch another."""
        base = self.storage_url or str(self.home / "blobs")
        base = base if "://" in base else str(Path(base).expanduser().absolute())
        if self.namespace == "default":
            return base
        location, mark, query = base.partition("?") if "://" in base else (base, "", "")
        return f"{location.rstrip('/')}/namespace-{self.namespace}{mark}{query}"

    def needed_redis(self) -> str:
        if self.redis_url is None:
            raise FlowqError(
                "FLOWQ_REDIS_URL is not set. Set it to the farm's Redis or Valkey, as in redis://127.0.0.1:6379/0, "
                "or use `flowq up` for a whole farm on this machine."
            )
        return self.redis_url


def load_settings(**overrides: Any) -> Settings:
    """Read the environment. Raises FlowqError, naming each variable that is wrong."""
    try:
        return Settings(**overrides)
    except ValidationError as error:
        faults = (
            f"FLOWQ_{str(fault['loc'][0]).upper()}: {fault['msg'].removeprefix('Value error, ')}. Correct or unset it."
            for fault in error.errors()
        )
        raise FlowqError(*faults) from None
