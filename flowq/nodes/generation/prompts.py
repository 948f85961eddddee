"""A generator's `syntax` input. A LoRA tag only names an entry of `lora`, which placement and the cache go by."""

from collections.abc import Iterator, Sequence

from flowq.nodes.generation.models import read_loras
from flowq.protocol.errors import FlowqError
from flowq.protocol.prompts import SYNTAXES, LoraTag, read_prompt
from flowq.protocol.values import Values
from flowq.sdk.engines.interface import Lora

LORA_ENDINGS = (".safetensors", ".pt", ".ckpt", ".bin")


def key_of(tag: LoraTag) -> str:
    """Under which Request's `loras` has the tag's file."""
    return f"<lora:{tag.name}>"


def is_named(file: str, name: str) -> bool:
    """A name is the end of the file's path, with its extension or without."""
    return f"/{file}".endswith(tuple(f"/{name}{ending}" for ending in ("", *LORA_ENDINGS)))


def syntax_problems(known: Values) -> Iterator[str]:
    """`known` may be any part of a generator's inputs."""
    if not (syntax := known.get("syntax")):
        return
    if syntax not in SYNTAXES:
        yield f'"syntax" is {syntax!r:.40}. Give {" or ".join(SYNTAXES)}, or leave it out.'
        return
    for name in ("prompt", "negative_prompt"):
        try:
            tags = read_prompt(text).loras if isinstance(text := known.get(name), str) else ()
            if tags and name == "negative_prompt":
                raise FlowqError(f"{key_of(tags[0])!r:.60} would act on the whole image. Move it to the prompt.")
            for tag in tags if "lora" in known else ():
                _require(tag, read_loras(known["lora"]))
        except FlowqError as error:
            yield f'In "{name}": {error}'


def _require(tag: LoraTag, loras: Sequence[Lora]) -> None:
    weights = [lora.weight for lora in loras if is_named(lora.name, tag.name)]
    if not weights:
        raise FlowqError(
            f'{key_of(tag)!r:.60} names none of the files in "lora". Add it there, '
            "or use flowq generate with --lora-dir."
        )
    if tag.weight not in weights:
        raise FlowqError(
            f'{key_of(tag)!r:.60} has the weight {tag.weight:g}, and "lora" gives that file {weights[0]:g}. '
            "Make them agree, or leave one out."
        )


def unlisted_tags(prompt: str, lora: object) -> list[LoraTag]:
    """Those for which `lora` has no file. It has one for each when an image is made again from its record."""
    tags = read_prompt(prompt).loras if "<lora:" in prompt else ()
    listed = read_loras(lora) if tags else ()
    return [tag for tag in tags if not any(is_named(each.name, tag.name) for each in listed)]


def with_tags(prompt: str, lora: object, files: Values) -> object:
    """`lora`, followed by the prompt's own. Whatever is wrong is left for the generator to fail its item with."""
    try:
        found = [(tag, file) for tag in unlisted_tags(prompt, lora) for file in read_loras(files.get(key_of(tag)))]
    except FlowqError:
        return lora
    if not found:
        return lora
    stack = [*read_loras(lora), *(Lora(file.name, tag.weight, file.stamp) for tag, file in found)]
    return [{"id": each.name, "weight": each.weight, "stamp": each.stamp} for each in stack]
