"""The FLOWQ_* environment variables. What is not set falls back to files in FLOWQ_HOME."""

import os
import re
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, ValidationError, field_validator
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from flowq.protocol.errors import FlowqError


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="FLOWQ_", env_ignore_empty=True, frozen=True, validate_default=True)

    home: Path = Path(".flowq")
    url: str | None = None
    token: str | None = Field(default=None, repr=False)
    read_token: str | None = Field(default=None, repr=False)
    redis_url: str | None = Field(default=None, repr=False)
    database_url: str | None = Field(default=None, repr=False)
    storage_url: str | None = None
    namespace: str = Field(default="default", pattern=r"^[a-z0-9_]{1,40}$")
    lease_seconds: float = Field(default=10, ge=1, le=3600)
    """How long a slot or a coordinator may be silent before its work goes elsewhere."""
    log_format: Literal["text", "json"] = "text"
    roots: Annotated[list[Path], NoDecode] = []
    """The folders that a workflow sent over HTTP may read."""
    notify_urls: Annotated[list[str], NoDecode] = Field(default=[], repr=False)
    """The addresses that a job sent over HTTP may notify."""
    notify_secret: str | None = Field(default=None, repr=False)

    @field_validator("home")
    @classmethod
    def _absolute(cls, home: Path) -> Path:
        return home.expanduser().absolute()

    @field_validator("roots", mode="before")
    @classmethod
    def _split(cls, roots: Any) -> Any:
        return [root for root in roots.split(os.pathsep) if root] if isinstance(roots, str) else roots

    @field_validator("notify_urls", mode="before")
    @classmethod
    def _addresses(cls, urls: Any) -> Any:
        if urls := [url for url in re.split(r"\s+|,\s*(?=https?://)", urls) if url] if isinstance(urls, str) else urls:
            from flowq.protocol.webhooks import read_address

            list(map(read_address, urls))
        return urls

    @field_validator("notify_secret")
    @classmethod
    def _usable(cls, secret: str | None) -> str | None:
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
    try:
        return Settings(**overrides)
    except ValidationError as error:
        faults = (
            f"FLOWQ_{str(fault['loc'][0]).upper()}: {fault['msg'].removeprefix('Value error, ')}. Correct or unset it."
            for fault in error.errors()
        )
        raise FlowqError(*faults) from None
