"""The options of `flowq doctor --model`. Every command imports this, so the trials themselves are elsewhere."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from flowq.cli.options import Comfyui, LoadingFlags, read_servers
from flowq.cli.parsing.declaring import FlagGroup, option
from flowq.protocol.errors import FlowqError

if TYPE_CHECKING:
    from flowq.protocol.farm import Finding


class TrialFlags(FlagGroup):
    title = "Trying a model"

    model: Annotated[
        str | None,
        option("MODEL", "Also draw one image with this model on each kind of slot, and report its time and memory."),
    ] = None
    size: Annotated[str, option("WxH", "The size of that image.", default="the model's own")] = ""
    steps: Annotated[str, option("N", "Its sampling steps.", default="the model's own")] = ""
    lora: Annotated[list[str] | None, option("FILE[:WEIGHT]", "A LoRA to load with the model. May repeat.")] = None
    comfyui: Comfyui = None


class TrialOptions(NamedTuple):
    model: str
    settings: dict[str, Any]
    """As a generator's inputs."""
    comfyui: list[str]


def read_trial(trying: TrialFlags, loading: LoadingFlags) -> TrialOptions | None:
    """Raises FlowqError for whatever can be told to be wrong without a farm."""
    given = {name: value for name, value in (vars(trying) | vars(loading)).items() if value and name != "model"}
    model = trying.model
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
