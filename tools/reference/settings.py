"""docs/reference/settings.md, from the fields of `Settings` and the variables that are read without it."""

import ast
import inspect
from itertools import pairwise

from flowq.settings import Settings
from tools.reference.markdown import blocks, linked, paragraph, table

_INTRODUCTION = """
This page lists the environment variables that flowq reads. On one machine you need none of them. A variable that is
empty counts as not set. The embedded farm has the environment of the command that started it, so what is said here of a
coordinator or a worker applies to that command.
"""
_WHICH_FARM = [
    ("FLOWQ_URL", "That farm, over HTTP. Input files are uploaded, and results are downloaded."),
    ("FLOWQ_REDIS_URL, without --workers", "That farm's Redis, database and blob store. Others run its processes."),
    ("FLOWQ_REDIS_URL, with --workers", "An embedded farm on that Redis, which other workers can join."),
    ("Neither", "The [embedded farm](jobs.md#the-embedded-farm) in FLOWQ_HOME, which it starts or joins."),
]
_SECTIONS = {
    "Reaching a farm": ["HOME", "URL", "TOKEN"],
    "A farm's servers": ["REDIS_URL", "DATABASE_URL", "STORAGE_URL", "NAMESPACE", "LEASE_SECONDS", "LOG_FORMAT"],
    "Costs": ["PRICE_PER_HOUR"],
    "Access and notifications": ["READ_TOKEN", "ROOTS", "NOTIFY_URLS", "NOTIFY_SECRET"],
    "Models and model servers": [
        "ALLOW_PICKLE",
        "ALLOW_REMOTE_CODE",
        "LLM_KEY",
        "COMFYUI_URL",
        "COMFYUI_EMPTY_OUTPUTS",
    ],
}
_NOT_IN_SETTINGS = {
    "ALLOW_PICKLE": """On a worker: `1` lets jobs load models and LoRAs from `.ckpt`, `.bin`, `.pt` and `.pth` files.
        Without it they are refused, since such a file can run any code.""",
    "ALLOW_REMOTE_CODE": """On a worker: `1` lets jobs load pipelines that bring their own Python code. Without it they
        are refused.""",
    "LLM_KEY": """The key for the language-model server, wherever --llm is given. It is sent only to that server, and
        is never stored with a job. Without it, no key is sent.""",
    "COMFYUI_URL": """Where a job is submitted: the ComfyUI server that converts a workflow saved in the editor's
        format, if no --comfyui is given. Without either, the workflow must be in the API format. A worker sets it for
        each of its ComfyUI slots.""",
    "COMFYUI_EMPTY_OUTPUTS": """On a worker: `1` overwrites the ComfyUI server's copy of each image with an empty file
        once the slot has fetched it. Without it, those copies stay on the server's disk.""",
}
_SEE_ALSO = {
    "TOKEN": "[tokens](security.md#tokens)",
    "REDIS_URL": "[Redis and PostgreSQL](redis-and-postgresql.md)",
    "STORAGE_URL": "[the blob store](storage.md)",
    "LOG_FORMAT": "[logs](services.md#logs)",
    "PRICE_PER_HOUR": "[costs](monitoring.md#costs)",
    "ROOTS": "[roots](security.md#roots)",
    "NOTIFY_SECRET": "[notifications](notifications.md)",
    "LLM_KEY": "[language models](language-models.md)",
    "COMFYUI_EMPTY_OUTPUTS": "[what stays on the server](comfyui-servers.md#what-stays-on-the-server)",
}
_OTHER_PROGRAMS = [
    ("`CUDA_VISIBLE_DEVICES`, `HIP_VISIBLE_DEVICES`", "Limit the cards that a worker may use."),
    ("`OMP_NUM_THREADS`", "The threads of each CPU slot. By default the slots divide the cores among them."),
    ("`HF_TOKEN`, `HF_HOME`, `HF_HUB_OFFLINE`", "Apply to models from the Hugging Face hub, like its other variables."),
    ("`AWS_ACCESS_KEY_ID`, `AWS_ENDPOINT_URL` and so on", "Give the keys and address of an [S3 store](storage.md#s3)."),
    (
        "`FORWARDED_ALLOW_IPS`",
        "The proxies whose `X-Forwarded-For` a coordinator [believes](security.md#wrong-tokens).",
    ),
    (
        "`XDG_CACHE_HOME`",
        "Where flowq keeps weights' fingerprints and images unpacked from tables. Default: `~/.cache`.",
    ),
]


def render() -> str:
    meanings = _fields() | _NOT_IN_SETTINGS
    if unplaced := meanings.keys() - {name for names in _SECTIONS.values() for name in names}:
        raise SystemExit(f"Add {', '.join(sorted(unplaced))} to a section in tools/reference/settings.py.")
    which_farm = ([linked(cell, settings_page="") for cell in row] for row in _WHICH_FARM)
    parts = ["# Settings", paragraph(_INTRODUCTION)]
    parts += ["## Which farm a command uses", table(("With", "A command uses"), which_farm)]
    for section, names in _SECTIONS.items():
        parts.append(f"## {section}")
        for name in names:
            see_also = f" See {_SEE_ALSO[name]}." if name in _SEE_ALSO else ""
            parts += [f"### FLOWQ_{name}", paragraph(linked(meanings[name], settings_page="") + see_also)]
    return blocks(*parts, "## Other programs' variables", table(("Variable", "Effect"), _OTHER_PROGRAMS))


def _fields() -> dict[str, str]:
    """Each field's docstring and default. Python keeps no such docstring, so they are read from the source."""
    (definition,) = ast.parse(inspect.getsource(Settings)).body
    assert isinstance(definition, ast.ClassDef)
    docstrings = {}
    for statements in pairwise(definition.body):
        match statements:
            case ast.AnnAssign(target=ast.Name(id=name)), ast.Expr(value=ast.Constant(value=str(text))):
                docstrings[name] = text
    return {
        name.upper(): docstrings[name] + (f" Default: `{field.default}`." if field.default else "")
        for name, field in Settings.model_fields.items()
    }
