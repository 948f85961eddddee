"""Judges a server that answers its requests, and yet does no work."""

import math
import time
from collections.abc import Collection

from flowq.protocol.errors import ServerAway
from flowq_worker.engines.comfyui.client import ComfyUIClient, Queue
from flowq_worker.engines.comfyui.errors import CardFailed, ComfyUIError, DiskFull
from flowq_worker.engines.comfyui.prompts import Prompt

FIRST_SILENCE_SECONDS = 900.0
"""How long a running prompt may give no sign of life, until one has finished with its checkpoint."""
SILENCE_SECONDS, _SILENCE_FACTOR = 120.0, 10
"""After that: this long, or this many times the longest silence of those that finished."""
STANDSTILL_SECONDS = 30.0
"""How long prompts may wait while none runs, or one may stay in the queue after its end was announced."""
FULL_DISK_SECONDS = 30.0


class Health:
    """Finds a server hung, and keeps saying so until it is not.

    Nothing but time tells a stuck prompt from a slow one. So a prompt that seems stuck is never interrupted: if it
    ends after all, the slot goes on, and allows for such silences from then on.
    """

    def __init__(self, client: ComfyUIClient) -> None:
        self._client = client
        self._silences: dict[str, float] = {}
        """By checkpoint."""
        self.stuck: Prompt | None = None
        self._standstill_since = math.inf
        self._failure: ServerAway | None = None
        self._failed_at = 0.0

    def on_finished(self, prompt: Prompt) -> None:
        self._standstill_since = math.inf  # Two polls may each fall between two prompts.
        self._silences[prompt.model] = max(self._silences.get(prompt.model, 0), prompt.longest_silence)

    def on_failure(self, error: Exception) -> None:
        self._standstill_since = math.inf
        if isinstance(error, CardFailed | DiskFull):
            self._failure, self._failed_at = type(error)(str(error)), time.monotonic()

    def on_queue(self, queue: Queue, prompts: Collection[Prompt]) -> None:
        """Raises ServerAway if it is hung. `prompts` are flowq's, withdrawn or not: others' may take any time."""
        now, name = time.monotonic(), self._client.name
        if self.stuck and self.stuck.id not in queue.running:
            if self._client.history(self.stuck.id):
                self.stuck.on_sign_of_life(has_ended=True)
                self.on_finished(self.stuck)
            self.stuck = None
        for prompt in prompts:
            if prompt.has_begun and prompt.id in queue.running and now - prompt.heard_at > self._silence_limit(prompt):
                self.stuck = prompt
        if self.stuck:
            raise ServerAway(f"{name} has long shown no progress on the prompt that it runs. Restart it if it is hung.")
        # Its thread for running prompts can die, and leave the one that takes them.
        self._standstill_since = min(self._standstill_since, now) if queue.pending and not queue.running else math.inf
        if now - self._standstill_since > STANDSTILL_SECONDS:
            raise ServerAway(f"{name} takes prompts and begins none. See its log, and restart it.")

    @property
    def is_hung(self) -> bool:
        return self.stuck is not None or time.monotonic() - self._standstill_since > STANDSTILL_SECONDS

    def _silence_limit(self, prompt: Prompt) -> float:
        if prompt.has_ended:  # A failed card can kill the thread that runs prompts, as that clears up after one.
            return STANDSTILL_SECONDS
        longest = self._silences.get(prompt.model)
        return FIRST_SILENCE_SECONDS if longest is None else max(SILENCE_SECONDS, _SILENCE_FACTOR * longest)

    def require_recovered(self) -> None:
        """Raises ServerAway while a failure of its card or its disk lasts."""
        if isinstance(self._failure, CardFailed):
            try:
                self._client.vram_gb()
            except ComfyUIError:
                raise ServerAway(str(self._failure)) from None
        elif self._failure and time.monotonic() < self._failed_at + FULL_DISK_SECONDS:
            raise ServerAway(str(self._failure))
        self._failure = None
