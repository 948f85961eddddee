"""A slot's prompts on its ComfyUI server: the one that a call waits for, and the next, which keeps the card busy."""

import functools
import math
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Collection, Sequence
from contextlib import nullcontext, suppress
from typing import Any

from flowq.nodes.generation.comfyui.binding.uploads import FOLDER
from flowq.nodes.generation.comfyui.needs import offered
from flowq.protocol.errors import Cancelled, PermanentError, ServerAway
from flowq.protocol.servers import Inventory
from flowq.sdk.batches import blame
from flowq.sdk.context import Context, untimed
from flowq.sdk.engines.interface import SavedFile
from flowq_worker.engines.comfyui.client import BRIEF_SECONDS, ComfyUIClient, Queue, saved_by
from flowq_worker.engines.comfyui.errors import CardFailed, ComfyUIError, Interrupted, failure_in
from flowq_worker.engines.comfyui.file_names import FileNames
from flowq_worker.engines.comfyui.health import Health
from flowq_worker.engines.comfyui.model_files import WeightFiles
from flowq_worker.engines.comfyui.progress import ProgressSocket
from flowq_worker.engines.comfyui.prompts import Prompt, Sender
from flowq_worker.engines.environment import empties_comfyui_outputs

UNCLAIMED_SECONDS = 5.0
"""How long a prompt stays on a server that answers, when no call comes for it."""

_TICK_SECONDS, _POLL_SECONDS, _POLL_WITHOUT_SOCKET_SECONDS = 0.02, 1.0, 0.1
_ENDING_SECONDS = 0.002
"""A prompt's end is announced just before the history has it."""
_CANCEL_SECONDS = 1.0
"""After a cancellation, how long to wait for an interrupted prompt's entry in the history, in order to clear it."""
_BEHIND_OTHERS_SECONDS = 60.0
_MOST_SUSPECTS = 64


class ComfyUIServer:
    """One server, as all the ComfyUI engines of a slot share it.

    A call's prompt may be there before the call: queued ahead by the call before, or left from an attempt that found
    the server away. It is known by its `key`, and is not sent again. One that no call comes for is withdrawn.

    The nodes' thread calls `run`, and the slot's monitor `check` and `inventory`. Whichever holds the lock has the
    prompts, so `check` tidies up only between calls.
    """

    def __init__(self, url: str) -> None:
        client_id = uuid.uuid4().hex
        self._client = client = ComfyUIClient(url)
        self._socket, self._sender = ProgressSocket(client.url, client_id), Sender(client, client_id)
        self._health, self.weights = Health(client), WeightFiles(client)
        self._names, self._lock = FileNames(), threading.Lock()
        self._prompts: dict[bytes, Prompt] = {}
        self._withdrawn: list[Prompt] = []
        """Until they have left the queue, and their entries the history."""
        self._suspects: deque[bytes] = deque(maxlen=_MOST_SUSPECTS)
        """They were on the server when it went. Each runs alone, so that one which kills it takes no other along."""
        self._wanted_at = self._polled_at = -math.inf

    def inventory(self) -> Inventory:
        self.weights.refresh()
        return Inventory(offered(self._client.nodes()), self._client.vram_gb())

    def free(self) -> None:
        self._client.free()

    def check(self) -> None:
        try:
            self._client.queue(BRIEF_SECONDS)
        except ServerAway:
            self._wanted_at = time.monotonic()
            for prompt in list(self._prompts.values()):  # The server's silence is not theirs.
                prompt.heard_at = self._wanted_at
            raise
        self._health.require_recovered()
        if self._lock.acquire(blocking=False):
            try:
                self._clean_up()
            finally:
                self._lock.release()

    def _clean_up(self) -> None:
        if self._health.is_hung:
            self._wanted_at = time.monotonic()
        if self._prompts or self._withdrawn or self._health.is_hung:
            self._receive_notices(0)
            self._poll()
        if time.monotonic() > self._wanted_at + UNCLAIMED_SECONDS:
            self._keep_only(())
            self._socket.close()  # Or its messages would pile up unread.

    def run(self, prompt: Prompt, following: Callable[[], Sequence[Prompt]], ctx: Context) -> list[list[SavedFile]]:
        """The files of each of its outputs. `following` gives the prompts to queue behind it, which may change.

        Only the time in which the server runs the prompt counts towards the item's timeout.
        """
        with self._lock:
            prompt = self._prompts.setdefault(prompt.key, prompt)
            try:
                entry = self._wait(prompt, following, ctx)
                with untimed(ctx):
                    return self._collect(prompt, entry)
            except ServerAway as error:
                self._on_away(prompt, error, ctx)
                raise
            except Cancelled:
                self._give_up(list(self._prompts.values()), _CANCEL_SECONDS)
                raise
            except BaseException:
                self._give_up([prompt], 0)
                raise
            finally:
                self._wanted_at = time.monotonic()

    def _wait(self, prompt: Prompt, following: Callable[[], Sequence[Prompt]], ctx: Context) -> dict[str, Any]:
        """Its entry in the history."""
        with untimed(ctx):
            self._socket.open()
            if prompt.is_in_doubt and not self._poll().holds(prompt.id):
                if entry := self._client.history(prompt.id):
                    return entry
                prompt.forget_sending()
        prompt.is_in_doubt, warn_at = False, time.monotonic() + _BEHIND_OTHERS_SECONDS
        while not ctx.cancelled:
            with untimed(ctx):
                self._fill_queue(prompt, following)
                prompt.show(ctx)
                if entry := self._outcome(prompt):
                    return entry
            with nullcontext() if prompt.is_running else untimed(ctx):
                self._receive_notices(_ENDING_SECONDS if prompt.has_ended else _TICK_SECONDS)
            if prompt.is_behind_others and time.monotonic() > warn_at:
                warn_at = math.inf
                ctx.log(f"It waits behind another client's prompts on {self._client.name}.", "warning")
        raise Cancelled

    def _outcome(self, prompt: Prompt) -> dict[str, Any] | None:
        pause = _POLL_SECONDS if self._socket.is_open else _POLL_WITHOUT_SOCKET_SECONDS
        # The queue first, since a prompt enters the history as it leaves the queue.
        is_gone = time.monotonic() > max(self._polled_at, prompt.heard_at) + pause and not self._poll().holds(prompt.id)
        entry = self._client.history(prompt.id) if is_gone or prompt.has_ended else None
        if is_gone and not entry:
            raise ServerAway(f"{self._client.name} lost the prompt: it restarted, or its queue was cleared.")
        return entry

    def _fill_queue(self, prompt: Prompt, following: Callable[[], Sequence[Prompt]]) -> None:
        if not prompt.id:  # Whatever else is there is not wanted before it.
            self._keep_only([prompt.key])
            self._send(prompt)
        if prompt.refusal:
            raise prompt.refusal
        is_alone = prompt.key in self._suspects or self._names.may_be_reused(prompt)
        wanted = [] if is_alone else [each for each in following() if each.key not in self._suspects]
        self._keep_only([prompt.key, *(each.key for each in wanted)])
        for each in wanted:
            if self._prompts.setdefault(each.key, each) is each and not each.id and not each.refusal:
                self._send(each)

    def _send(self, prompt: Prompt) -> None:
        """A refusal is kept for the prompt's own call."""
        try:
            self._sender.send(prompt)
            self._socket.expect_message()
        except (ServerAway, Cancelled):
            raise
        except Exception as error:
            prompt.refusal = error

    def _receive_notices(self, seconds: float) -> None:
        """Takes in the socket's messages, having waited that long for the first."""
        while notice := self._socket.receive(seconds):
            seconds = 0
            for each in (*self._prompts.values(), *self._withdrawn):
                if each.id == notice.prompt_id:
                    each.on_notice(notice)

    def _poll(self) -> Queue:
        queue, ours = self._client.queue(), [*self._prompts.values(), *self._withdrawn]
        self._polled_at = time.monotonic()
        for each in ours:
            each.is_behind_others = each.id in queue.pending and bool(queue.running - {other.id for other in ours})
            if each.id in queue.running and not each.has_begun:
                each.on_sign_of_life()
        if gone := [each for each in self._withdrawn if not queue.holds(each.id)]:
            self._client.forget([each.id for each in gone])
            self._withdrawn = [each for each in self._withdrawn if each not in gone]
        self._health.on_queue(queue, ours)
        return queue

    def _collect(self, prompt: Prompt, entry: dict[str, Any]) -> list[list[SavedFile]]:
        if not prompt.has_ended:
            prompt.on_sign_of_life(has_ended=True)
        if failure := failure_in(self._client.name, entry):
            self._health.on_failure(failure)
            self._sender.forget_uploads(prompt)
            self._client.forget([self._prompts.pop(prompt.key).id])
            raise failure
        self._health.on_finished(prompt)
        places = [list(dict.fromkeys(saved_by(entry, output.node))) for output in prompt.bound.outputs]
        files = [[self._client.download(place) for place in of_node] for of_node in places]
        if not any(files):
            nodes = " and ".join(output.node for output in prompt.bound.outputs)
            raise PermanentError(f"Node {nodes} of the ComfyUI workflow saved no file. Give it a Save Image node.")
        self._names.note(prompt, places)
        del self._prompts[prompt.key]
        # The files are here, so nothing that goes wrong from now on may cost them.
        self._withdrawn.append(prompt)
        with suppress(ServerAway):
            self._client.forget([prompt.id])
            self._withdrawn.remove(prompt)
            for place in (place for of_node in places for place in of_node) if empties_comfyui_outputs() else ():
                if place.subfolder.replace("\\", "/").startswith(f"{FOLDER}/"):
                    self._client.empty(place)
        return files

    def _on_away(self, prompt: Prompt, error: ServerAway, ctx: Context) -> None:
        """Its prompts stay, since a server that was only slow will have gone on with them."""
        stuck = self._health.stuck
        # Its turn had come, though a server that dies at once may not have said so.
        had_its_turn = prompt.is_accepted and not (stuck or prompt.has_ended or prompt.is_behind_others)
        if had_its_turn or stuck is prompt or isinstance(error, CardFailed | Interrupted):
            blame(ctx)
        for each in (prompt, *self._prompts.values()):
            if isinstance(each.refusal, ComfyUIError):  # A server that is going may answer anything.
                each.refusal = None
            each.is_in_doubt = bool(each.id) and not each.refusal  # A refused one may have run in part.
            if each.id and each.key not in self._suspects:
                self._suspects.append(each.key)
        self._socket.close()  # A server that was cut off leaves it open and silent.

    def _keep_only(self, keys: Collection[bytes]) -> None:
        self._withdraw([each for key, each in self._prompts.items() if key not in keys])

    def _withdraw(self, prompts: Sequence[Prompt]) -> None:
        if sent := [each for each in prompts if each.id and each.key in self._prompts]:
            self._client.withdraw([each.id for each in sent])
        for each in prompts:
            self._prompts.pop(each.key, None)
        self._withdrawn += sent

    def _give_up(self, prompts: Sequence[Prompt], seconds: float) -> None:
        """It waits that long for them to leave the queue. Otherwise a later poll clears up after them."""
        with suppress(ServerAway, ComfyUIError):
            self._withdraw(prompts)
            until = time.monotonic() + seconds
            while self._withdrawn and time.monotonic() < until:
                time.sleep(_TICK_SECONDS)
                self._poll()


@functools.cache
def server_at(url: str) -> ComfyUIServer:
    return ComfyUIServer(url)
