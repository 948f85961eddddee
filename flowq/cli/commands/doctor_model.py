"""The options of `flowq doctor --model`. Every command imports this, so the trials themselves are elsewhere."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from flowq.cli.options import read_servers
from flowq.protocol.errors import FlowqError

if TYPE_CHECKING:
    from flowq.protocol.farm import Finding


def _option(metavar: str, help: str = "With --model, as for `flowq generate`.") -> Any:
    return typer.Option(metavar=metavar, help=help, show_default=False)


Model = Annotated[str | None, _option("M", "Also draw one image with this model on each kind of slot, and measure it.")]
Size = Annotated[str, _option("WxH")]
Steps = Annotated[str, _option("N")]
Dtype = Annotated[str, _option("TYPE")]
Offload = Annotated[str, _option("auto|none|model|group")]
Quantize = Annotated[str, _option("METHOD")]
Compile = Annotated[bool, typer.Option("--compile", help="With --model, as for `flowq generate`.")]
Component = Annotated[list[str] | None, _option("NAME=MODEL")]
Controlnet = Annotated[str, _option("MODEL")]
Lora = Annotated[list[str] | None, _option("FILE[:WEIGHT]")]

_FLAGS = ("size", "steps", "dtype", "offload", "quantize", "compile", "component", "controlnet", "lora", "comfyui")


class TrialOptions(NamedTuple):
    model: str
    settings: dict[str, Any]
    """As a generator's inputs."""
    comfyui: list[str]


def read_trial(flags: dict[str, Any]) -> TrialOptions | None:
    """Raises FlowqError for whatever can be told to be wrong without a farm."""
    model, given = flags["model"], {name: flags[name] for name in _FLAGS if flags[name]}
    if model is None:
        if given:
            raise FlowqError(f"--{next(iter(given))} is for trying a model. Add --model M, or leave it out.")
        return None

    from flowq.client.trials import prepare_trial
    from flowq.nodes.generation.engines import engine_of
    from flowq.sweeps.files import absolute_loading, absolute_loras
    from flowq.tables.settings import BadValue, read_setting

    servers = read_servers(given.pop("comfyui", None))
    for name in given.keys() & {"size", "steps"}:
        try:
            given |= read_setting(name, given.pop(name))
        except BadValue as error:
            raise FlowqError(f"--{name}: {error}") from None
    if "steps" in given:
        given["num_inference_steps"] = given.pop("steps")
    if "component" in given:
        from flowq.sweeps.request import read_components

        given["components"] = read_components(given.pop("component"))
    if "lora" in given:
        given["lora"] = absolute_loras(given["lora"])
    options = TrialOptions(engine_of(model).anchor(model), absolute_loading(given), servers)
    prepare_trial(options.model, options.settings)
    return options


def with_trials(findings: "list[Finding]", options: TrialOptions | None) -> "Iterator[Finding]":
    """The findings, and then each trial's as it comes, which is added to them."""
    yield from findings
    if options:
        from flowq.cli.reports.trials import try_model

        for finding in try_model(options, findings):
            findings.append(finding)
            yield finding
