"""Keeps one pipeline within its slot's memory: it plans for each size of image, and learns from running out."""

import gc
import logging
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch

from flowq_worker.engines.diffusers.memory import device_memory, offloading
from flowq_worker.engines.diffusers.memory.plans import FreeMemory, MemoryNeeds, Plan, choose_plan, next_plan, shortage
from flowq_worker.models.faults import DoesNotFit, NoRoomForWeights, causes, is_out_of_memory

log = logging.getLogger(__name__)

USUAL_PIXELS = 1024 * 1024

_MORE_ROOM = 1.1
"""A plan is kept until this much more is free than when it was made, as when another program has left the card."""
_MOST_SIZES = 256


class _Choice(NamedTuple):
    """A plan, and how many bytes were free on the cards when it was made."""

    plan: Plan
    free: float

    def is_valid(self, room: FreeMemory) -> bool:
        return sum(room.cards) <= _MORE_ROOM * self.free


@dataclass
class MemoryHistory:
    """What a process has learnt of one model's memory under one set of options. It outlasts the pipeline."""

    needs: MemoryNeeds | None = None
    least: dict[int, _Choice] = field(default_factory=dict)
    """By pixels: quicker plans ran out of memory at that size, and so would at any larger."""

    def least_for(self, pixels: int, room: FreeMemory) -> Plan:
        plans = [choice.plan for size, choice in self.least.items() if size <= pixels and choice.is_valid(room)]
        levels = ("group", "model", "spread")
        level = next((level for level in levels if any(plan.offload == level for plan in plans)), "none")
        return Plan(level, any(plan.tiled for plan in plans))


class _VaeOutOfMemory(MemoryError):
    """Sana catches torch's own error around its decoder, and then fails with another."""


def free_memory_on(device: str, parts: Mapping[str, Any]) -> FreeMemory:
    cards = []
    for card in device_memory.cards_of(device):
        free = device_memory.free_bytes(card)
        cards.append(free + device_memory.size_of(parts.values(), card) if free < float("inf") else free)
    return FreeMemory(cards, device_memory.host_bytes())


class Fitting:
    """Decides where one pipeline's weights are, and moves them there.

    Call `fit` before a call of the pipeline, and make the call inside `running`. If that runs out of memory, it
    proposes the next plan, which is adopted only by `save_memory`: the slot first tries cheaper remedies.
    """

    def __init__(
        self, name: str, pipeline: Any, parts: Mapping[str, Any], device: str, offload: str, history: MemoryHistory
    ) -> None:
        """`parts` are the pipeline's modules and any that are used with it, as they were loaded."""
        self._pipeline, self._parts, self._device = pipeline, parts, device
        self._offload, self._history = offload, history
        self._vae: Any = parts.get("vae")
        vae = self._vae
        self._vae_dtypes = {name: tensor.dtype for name, tensor in _tensors(vae)} if vae else {}
        self.needs = history.needs = _needs(name, pipeline, parts)
        self.plan: Plan | None = None
        """The latest, which is in force unless a call has failed since."""
        self._placed: str | None = None
        """Where the weights are: as a plan has them, "partly" so, or None for all on the host."""
        self._chosen: dict[int, _Choice] = {}
        self._proposal: tuple[int, Plan] | None = None
        self._vae_ran_out = False
        # The methods are wrapped, because a forward hook sees neither them nor an exception, and some pipelines
        # swallow the error before its traceback could be read.
        for method in ("encode", "decode"):
            if hasattr(vae, method):
                setattr(vae, method, self._watched(getattr(vae, method)))

    def _watched(self, method: Callable[..., Any]) -> Callable[..., Any]:
        def watched(*arguments: Any, **options: Any) -> Any:
            try:
                return method(*arguments, **options)
            except Exception as error:
                if not is_out_of_memory(error):
                    raise
                self._vae_ran_out = True
                raise _VaeOutOfMemory(str(error)) from error

        return watched

    def fit(self, pixels: int) -> None:
        """Puts the weights where they should be for an image of this size."""
        known = self._chosen.get(pixels)
        if known and known.plan == self.plan == Plan() and self._placed == "none":
            return None  # More room could not better it, and measuring visits every tensor.
        while True:
            room = free_memory_on(self._device, self._parts)
            if (choice := self._chosen.get(pixels)) is None or not choice.is_valid(room):
                plan = choose_plan(self.needs, room, pixels, self._offload, self._history.least_for(pixels, room))
                if len(self._chosen) >= _MOST_SIZES:
                    self._chosen.clear()
                choice = self._chosen[pixels] = _Choice(plan, sum(room.cards))
            try:
                return self._apply(choice.plan, pixels)
            except Exception as error:
                if not is_out_of_memory(error):
                    raise
            self.move_to_host()
            room = free_memory_on(self._device, self._parts)
            if (smaller := next_plan(choice.plan, self.needs, room, self._offload, False)) is None:
                why = shortage(self.needs, room, self._offload)
                raise DoesNotFit(f'The model "{self.needs.name}" does not fit: {why}')
            self._remember(0, smaller._replace(tiled=False))

    def _apply(self, plan: Plan, pixels: int) -> None:
        if self._placed != plan.offload:
            if self._placed:
                self.move_to_host()
            self._placed = "partly"
            cards, work = device_memory.cards_of(self._device), self.needs.denoising(pixels)
            free = free_memory_on(self._device, self._parts).cards
            spare = {card: room - work for card, room in zip(cards, free, strict=True)}
            spare[cards[0]] = min(spare[cards[0]], free[0] - self.needs.decoding(pixels, plan.tiled))
            offloading.place(self._pipeline, self._parts, plan.offload, spare)
            self._placed = plan.offload
        if plan != self.plan:
            if self.needs.can_tile:
                offloading.set_tiling(self._vae, plan.tiled)
            log.info("The plan for %s is: %s.", self.needs.name, plan)
            self.plan = plan

    def move_to_host(self) -> None:
        # A layer that a stream is still fetching would be copied back half filled.
        device_memory.synchronize(self._device)
        self._placed = "partly"
        offloading.move_to_host(self._pipeline, self._parts)
        self._placed = None
        gc.collect()
        device_memory.release_cache(self._device)

    def unhook(self) -> None:
        """For loading or unloading LoRAs, whose layers no hook knows."""
        if self._placed not in (None, "none"):
            self.move_to_host()

    @contextmanager
    def running(self, pixels: int, of_weights: bool = False) -> Iterator[None]:
        """Brackets a call, or the loading of further weights, and proposes another plan if it runs out of memory."""
        self._proposal, self._vae_ran_out = None, False
        try:
            yield
        except Exception as error:
            if not (is_out_of_memory(error) and self.plan):
                raise
            _release_tensors(error)
            room = free_memory_on(self._device, self._parts)
            if smaller := next_plan(self.plan, self.needs, room, self._offload, self._vae_ran_out):
                self._proposal = pixels, smaller
                if not of_weights:
                    raise
            raise (NoRoomForWeights if of_weights else MemoryError)(
                f'"{self.needs.name}" ran out of memory at {pixels / 2**20:.2g} megapixels ({self.plan}): '
                f"{shortage(self.needs, room, self._offload)} A smaller image needs less too."
            ) from error
        if self._placed == "model" and not of_weights:
            self._pipeline.maybe_free_model_hooks()  # A pipeline that only shares its components does not call it.

    def save_memory(self) -> bool:
        """Adopts the next plan for the size that has just run out of memory. Returns whether there was one."""
        proposal, self._proposal = self._proposal, None
        if proposal:
            self._remember(*proposal)
        return proposal is not None

    def _remember(self, pixels: int, plan: Plan) -> None:
        log.warning("%s ran out of memory, and goes on with: %s.", self.needs.name, plan)
        self._history.least[pixels] = _Choice(plan, sum(free_memory_on(self._device, self._parts).cards))
        self._chosen = {size: choice for size, choice in self._chosen.items() if size < pixels}

    def restore(self, error: BaseException) -> None:
        """Undoes what a call that broke off has left behind."""
        _release_tensors(error)
        self.unhook()
        # SDXL decodes in float32, and casts its VAE back only if that succeeds. No value changes either way.
        for name, tensor in _tensors(self._vae) if self._vae else ():
            if tensor.dtype != self._vae_dtypes[name]:
                tensor.data = tensor.data.to(self._vae_dtypes[name])
        self._pipeline.maybe_free_model_hooks()  # With no offload hooks left, it only resets the denoiser's caches.
        if hasattr(self._vae, "clear_cache"):  # A causal VAE, such as Qwen-Image's, keeps earlier frames.
            self._vae.clear_cache()

    def close(self) -> None:
        """Releases the modules. Its proposal can still be adopted."""
        self._pipeline, self._parts, self._vae = None, {}, None


def _release_tensors(error: BaseException) -> None:
    """The frames of a call that broke off hold them."""
    for cause in causes(error):
        traceback.clear_frames(cause.__traceback__)


def _tensors(module: Any) -> list[tuple[str, Any]]:
    return [*module.named_parameters(), *module.named_buffers()]


def _needs(name: str, pipeline: Any, parts: Mapping[str, Any]) -> MemoryNeeds:
    sizes, vae = {part: device_memory.size_of([module]) for part, module in parts.items()}, parts.get("vae")
    dtype = getattr(vae, "dtype", torch.float16)
    upcasts = dtype == torch.float16 and hasattr(pipeline, "upcast_vae") and pipeline.vae.config.get("force_upcast")
    return MemoryNeeds(
        name,
        moving={part: size for part, size in sizes.items() if part not in offloading.STAYING},
        staying=sum(size for part, size in sizes.items() if part in offloading.STAYING),
        value_bytes=dtype.itemsize,
        decoder_value_bytes=4 if upcasts else dtype.itemsize,
        can_tile=hasattr(vae, "use_tiling"),
    )
