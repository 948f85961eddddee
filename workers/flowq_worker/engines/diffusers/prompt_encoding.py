"""Turns prompts with weights, BREAKs or many tokens into the embeddings that a diffusers pipeline takes for its text.

compel cuts a prompt into chunks and applies the weights. Each prompt is encoded alone, and only images with the same
number of chunks share a call, since padding to the batch's longest would make an image depend on its batch.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import accumulate
from types import SimpleNamespace
from typing import Any, NamedTuple

import torch
from diffusers.utils import scale_lora_layers, unscale_lora_layers
from diffusers.utils.torch_utils import get_module_execution_device

from flowq.nodes.generation.pipelines.calls import Call
from flowq.nodes.generation.pipelines.encoders import Encoders, encoders_of
from flowq.protocol.errors import PermanentError
from flowq.protocol.prompts import Prompt, Section
from flowq.protocol.values import Values
from flowq.sdk.engines.interface import ImageRequest

_MOST_CHUNKS = 40
_NOTHING = Prompt(((),))
_OTHER_TEXTS = tuple(f"{side}prompt_{ending}" for side in ("", "negative_") for ending in ("2", "3", "embeds"))


def prompts_read(call: Call, request: ImageRequest) -> tuple[Prompt, ...]:
    """Its prompt, and any negative prompt that acts. One that does not must not lengthen the other."""
    if request.prompts is None:
        return ()
    return request.prompts if request.negative_prompt and "negative_prompt" not in call.unused else request.prompts[:1]


def chunks_needed(pipeline: Any, call: Call, request: ImageRequest) -> int:
    """It is 0 where the plain text says all, and is passed as that."""
    if not (prompts := prompts_read(call, request)) or (layout := encoders_of(call)) is None:
        return 0
    encoders = [] if layout.t5 else [_TextEncoder(pipeline, ending, whole=True) for ending in _clips(pipeline, layout)]
    count = max((len(encoder.chunks(prompt)) for encoder in encoders for prompt in prompts), default=1)
    if count > _MOST_CHUNKS:
        raise PermanentError(f"The prompt takes {count} chunks, and the most is {_MOST_CHUNKS}. Shorten it.")
    return count if count > 1 or any(prompt.has_weights for prompt in prompts) else 0


def with_embeddings(
    pipeline: Any, call: Call, arguments: Values, requests: Sequence[ImageRequest], chunks: int
) -> Values:
    """A call's arguments with embeddings in place of its texts. All the requests have a negative prompt, or none."""
    layout, prompts = encoders_of(call), [prompts_read(call, request) for request in requests]
    assert layout is not None
    if given := [name for name in _OTHER_TEXTS if arguments.get(name) is not None]:
        raise PermanentError(f'"pipeline.{given[0]}" cannot go with a weighted or long prompt. Leave one of them out.')
    negated = len(prompts[0]) > 1
    zeroed = not negated and pipeline.config.get("force_zeros_for_empty_prompt", False)
    sides = {"": [each[0] for each in prompts]}
    if negated or call.empty_negative is not None or (layout.reads_clip and not zeroed):
        sides["negative_"] = [each[1] if negated else _NOTHING for each in prompts]
    settings = {name: parameter.default for name, parameter in call.parameters.items()} | arguments
    with torch.no_grad(), _loras_scaled(pipeline, arguments):
        embeddings = _encode(pipeline, layout, sides, chunks, settings)
    if zeroed:
        embeddings |= {f"negative_{name}": torch.zeros_like(tensor) for name, tensor in embeddings.items()}
    others = {name: value for name, value in arguments.items() if name not in ("prompt", "negative_prompt")}
    return others | {name: tensor for name, tensor in embeddings.items() if name in call.parameters}


@contextmanager
def _loras_scaled(pipeline: Any, arguments: Values) -> Iterator[None]:
    """A pipeline applies its attention's `scale` to the text encoders' LoRAs only when it runs them itself."""
    attention = arguments.get("cross_attention_kwargs") or arguments.get("joint_attention_kwargs") or {}
    with ExitStack() as stack:
        if (scale := attention.get("scale")) is not None:
            for name, encoder in pipeline.components.items():
                if name.startswith("text_encoder") and encoder is not None:
                    scale_lora_layers(encoder, scale)
                    stack.callback(unscale_lora_layers, encoder, scale)
        yield


def _encode(pipeline: Any, layout: Encoders, sides: dict[str, list[Prompt]], chunks: int, settings: Values) -> Values:
    """The encoders run in the pipeline's order, since an offloaded one leaves the card when the next comes."""
    states: dict[str, list[Any]] = {side: [] for side in sides}
    pooled: dict[str, list[Any]] = {side: [] for side in sides}
    denoiser = pipeline.unet if "unet" in pipeline.components else pipeline.transformer
    device, skip = get_module_execution_device(denoiser), settings.get("clip_skip") or 0
    for ending in _clips(pipeline, layout):
        for side, prompts in sides.items():
            # diffusers skips layers for the prompt alone.
            encoder = _TextEncoder(pipeline, ending, layout.layer, 0 if side else skip, whole=not layout.t5)
            encoded = {prompt: encoder.encode(prompt, chunks) for prompt in dict.fromkeys(prompts)}
            states[side].append(torch.cat([encoded[prompt].states for prompt in prompts]).to(device))
            pooled[side].append(torch.cat([encoded[prompt].pooled for prompt in prompts]).to(device))
    embeddings = {}
    for side, prompts in sides.items():
        sequence = torch.cat(states[side], dim=-1)
        if layout.t5 is not None:
            words = _t5_states(pipeline, layout.t5, prompts, settings["max_sequence_length"], sequence)
            widened = torch.nn.functional.pad(sequence, (0, words.shape[-1] - sequence.shape[-1]))
            sequence = torch.cat([widened, words], dim=-2) if layout.reads_clip else words
        embeddings[f"{side}prompt_embeds"] = sequence
        if layout.pooled:
            vectors = torch.cat(pooled[side], dim=-1) if layout.t5 else pooled[side][-1]
            embeddings[f"{side}pooled_prompt_embeds"] = vectors
    return embeddings


def _clips(pipeline: Any, layout: Encoders) -> list[str]:
    """SDXL's refiner lacks the first."""
    return [ending for ending in layout.clips if getattr(pipeline, f"text_encoder{ending}", None) is not None]


def _t5_states(pipeline: Any, ending: str, prompts: list[Prompt], tokens: int, like: Any) -> Any:
    if getattr(pipeline, f"text_encoder{ending}") is None:  # SD3 can do without it.
        return like.new_zeros(len(prompts), tokens, pipeline.transformer.config.joint_attention_dim)
    encoder = _TextEncoder(pipeline, ending, tokens=tokens)
    encoded = {prompt: encoder.encode(prompt, 1).states for prompt in dict.fromkeys(prompts)}
    return torch.cat([encoded[prompt] for prompt in prompts]).to(like.device)


class _Chunk(NamedTuple):
    ids: Any
    weights: Any


class _Encoded(NamedTuple):
    states: Any
    pooled: Any
    """Of the first chunk, without weights."""


class _TextEncoder:
    """A tokenizer and its encoder. It lasts for one call, since a LoRA changes what the encoder gives."""

    def __init__(
        self, pipeline: Any, ending: str, layer: int | None = None, skip: int = 0, whole: bool = False, tokens: int = 0
    ) -> None:
        """Unless `whole`, it reads one chunk and cuts the rest, as the pipeline would."""
        from compel import EmbeddingsProvider, SplitLongTextMode

        self._tokenizer = getattr(pipeline, f"tokenizer{ending}")
        self._encoder = getattr(pipeline, f"text_encoder{ending}")
        self._layer, self._skip, self._whole = layer, skip, whole
        self._pooled: list[Any] = []
        # Its lowest layer, since `Compel` itself reads another syntax, and pads a batch to its longest prompt.
        self._compel = EmbeddingsProvider(
            self._tokenizer,
            self._forward,
            truncate=False,
            device=get_module_execution_device(self._encoder),
            split_long_text_mode=SplitLongTextMode.PHRASES,
            model_max_length=tokens or None,
        )

    def chunks(self, prompt: Prompt) -> list[_Chunk]:
        if not self._whole:
            return [self._cut(prompt)]
        return [chunk for section in prompt.sections for chunk in self._split(section)]

    def _split(self, section: Section) -> list[_Chunk]:
        texts, weights = [part.text for part in section], [part.weight for part in section]
        ids, each, _ = self._compel.get_token_ids_and_expand_weights(texts, weights, "cpu")
        size = self._compel.max_token_count
        return [_Chunk(*pair) for pair in zip(ids.split(size), each.split(size), strict=True)]

    def _cut(self, prompt: Prompt) -> _Chunk:
        """The tokens of the whole text, since T5 reads spaces, and would get other ones from each fragment alone."""
        size, fragments = self._compel.max_token_count, prompt.fragments
        read = self._tokenizer(
            prompt.text, padding="max_length", max_length=size, truncation=True, return_offsets_mapping=True
        )
        ends = list(zip(accumulate(len(part.text) for part in fragments), fragments, strict=True))
        # By its last character, since a token may begin with the space before its word.
        weights = [
            next(part.weight for last, part in ends if end <= last) if end > start else 1.0
            for start, end in read["offset_mapping"]
        ]
        return _Chunk(torch.tensor(read["input_ids"]), torch.tensor(weights))

    def encode(self, prompt: Prompt, count: int) -> _Encoded:
        """Filled up to `count` chunks with empty ones, since a prompt and its negative must be equally long."""
        chunks = self.chunks(prompt)
        chunks += self.chunks(_NOTHING) * (count - len(chunks))
        ids, weights = (torch.cat(parts).to(self._compel.device) for parts in zip(*chunks, strict=True))
        self._pooled.clear()
        states = self._compel.build_weighted_embedding_tensor(ids, weights)
        return _Encoded(states.to(self._encoder.dtype), self._pooled[0])

    def _forward(self, ids: Any, _mask: Any, **_options: Any) -> Any:
        """compel calls this as its encoder. Its own options offer neither `clip_skip` nor the pooled vector too."""
        is_last = self._layer is None and not self._skip
        output = self._encoder(ids, output_hidden_states=not is_last)
        self._pooled.append(output.get("text_embeds", output.get("pooler_output")))
        if is_last:
            return SimpleNamespace(last_hidden_state=output.last_hidden_state)
        states = output.hidden_states[(self._layer or -1) - self._skip]
        if self._layer is None:
            states = getattr(self._encoder, "text_model", self._encoder).final_layer_norm(states)
        return SimpleNamespace(last_hidden_state=states)
