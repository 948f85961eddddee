"""Which farm a command talks to. It imports the servers' libraries only once a farm is really needed."""

from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from types import TracebackType
from typing import Self

from flowq.embedded.attachment import Attachment, EmbeddedOptions
from flowq.farm.interface import Farm
from flowq.protocol.descriptors import Descriptor
from flowq.protocol.models import COMFYUI, LLM
from flowq.sdk.packs import is_file
from flowq.settings import load_settings


def absolute_packs(packs: list[str]) -> list[str]:
    """Files by their absolute paths, so that they mean the same to a later command in another folder."""
    return [str(Path(pack).absolute()) if is_file(pack) else pack for pack in packs]


class FarmConnection:
    """Opens the `Farm` that the settings name, on first use, and closes it.

    With FLOWQ_URL, or with FLOWQ_REDIS_URL and no request for workers, others run the farm. Otherwise this machine
    does.
    """

    def __init__(self, options: EmbeddedOptions | None = None, *, detach: bool = False) -> None:
        self.settings, self._detach = load_settings(), detach
        self._options = options or EmbeddedOptions(coordinator_only=True)
        self._attachment: Attachment | None = None
        wants_workers = self._options.workers is not None or self._options.foreground
        self.is_embedded = self.settings.url is None and (self.settings.redis_url is None or wants_workers)

    def start(self) -> None:
        """Let an embedded farm start up while this process is still importing."""
        if self.is_embedded and "farm" not in vars(self):
            self._attachment = Attachment(self.settings, self._options)

    def unused(self, given: EmbeddedOptions) -> list[str]:
        """Warnings about the options for slots that have no effect, because this command starts no farm."""
        flags = {"--workers": given.workers, "--tags": given.tags, "--comfyui": given.comfyui, "--llm": given.llm}
        if not any(flags.values()):
            return []
        if not self.is_embedded:
            farm = f"the farm at {'FLOWQ_URL' if self.settings.url else 'FLOWQ_REDIS_URL'}"
            remedy = "Start the slots that you want with `flowq worker`."
        elif self._attachment and self._attachment.joined:
            farm = f"the farm that is already running in {self.settings.home}"
            remedy = "Pause its jobs and stop any `flowq up`, or set FLOWQ_HOME to another folder."
            # A tag that it lacks is refused with the job. What it has already is no news.
            slots = [slot for slot in view.slots if LLM not in slot.tags] if (view := self.farm.view()) else []
            servers = sum(COMFYUI in slot.tags for slot in slots)
            flags["--tags"] = None
            flags["--workers"] = given.workers if given.workers != len(slots) - servers else None
            flags["--comfyui"] = given.comfyui if len(given.comfyui) != servers else None
            flags["--llm"] = given.llm if given.llm != self._attachment.info.llm else None
        else:
            return []
        named = ", ".join(flag for flag, value in flags.items() if value)
        return [f"Options for slots ({named}) have no effect on {farm}. {remedy}"] if named else []

    def descriptors(self) -> Mapping[str, Descriptor]:
        return self.farm.descriptors()

    @cached_property
    def farm(self) -> Farm:
        if self.is_embedded:
            from flowq.embedded.farm import EmbeddedFarm

            return EmbeddedFarm(self.settings, self._options, self._attachment, self._detach)
        if self.settings.url:
            from flowq.farm.remote import RemoteFarm

            return RemoteFarm(self.settings.url, self.settings.token, self.settings.home)
        from flowq.farm.direct import DirectFarm

        return DirectFarm(self.settings)

    @property
    def has_no_farm(self) -> bool:
        """The settings name an embedded farm, and none has been made there."""
        if not self.is_embedded:
            return False
        from flowq.embedded.farm import EmbeddedFarm

        return isinstance(self.farm, EmbeddedFarm) and not self.farm.exists

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if "farm" in vars(self):
            self.farm.close()
        elif self._attachment:
            self._attachment.close()
