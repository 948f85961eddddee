"""Kills, restarts and freezes stand-in ComfyUI servers under a job, and takes their files away.

`python -m chaos.comfyui --faults 200` runs it for longer than the tests do.
"""

import argparse
import json
import random
import tempfile
from collections import Counter
from contextlib import ExitStack

import PIL.Image

from comfyui_stand_in import comfyui, expected, text_to_image
from farms import LiveFarm
from servers import wait_for

CHECKPOINTS = ("ink.safetensors", "oil.safetensors")
_ITEMS_PER_FAULT = 6


def _state_of(farm, number):
    return next((slot.state for slot in farm.slots() if slot.name.endswith(f"-{number}")), None)


def killed(farm, server, number):
    server.stop()
    wait_for(lambda: _state_of(farm, number) == "paused", what=farm.logs)
    server.start()


def restarted_unseen(farm, server, number):
    server.restart()


def frozen(farm, server, number):
    server.freeze()
    wait_for(lambda: _state_of(farm, number) == "paused", what=farm.logs)
    server.thaw()


def restarted_without_its_files(farm, server, number):
    own, server.checkpoints = server.checkpoints, ()
    server.restart()
    wait_for(lambda: any("lacks" in note for slot in farm.slots() for note in slot.notes), what=farm.logs)
    server.checkpoints = own


KINDS = (killed, restarted_unseen, frozen, restarted_without_its_files)


def trial(farm, faults, seed):
    """Each fault strikes a server that is running a prompt. No item has a retry to spend."""
    dice = random.Random(seed)
    rows = [(f"heron {n}", CHECKPOINTS[n % 2]) for n in range(_ITEMS_PER_FAULT * (len(faults) + 2))]
    (farm.folder / "flow.json").write_text(json.dumps(text_to_image()))
    (farm.folder / "rows.csv").write_text("".join(f"{a},{b}\n" for a, b in [("prompt", "load.ckpt_name"), *rows]))
    with ExitStack() as stack:
        servers = [stack.enter_context(comfyui(checkpoints=own)) for own in (CHECKPOINTS, CHECKPOINTS[1:])]
        for server in servers:
            server.allowance = 0
        farm.coordinator()
        farm.worker(*(part for server in servers for part in ("--comfyui", server.url)), slots=0)
        farm.wait_for_slots(2)
        options = ("--model", "comfyui:flow.json", "--retries", 0, "--fail-fast", 1, "--out", "out")
        command = farm.start("generate", "rows.csv", *options)
        for fault in faults:
            server = servers[number := dice.randrange(2)]
            server.allowance = len(server.ran) + dice.randint(2, 3)
            wait_for(lambda: len(server.ran) >= server.allowance and server.running, 120, farm.logs)  # noqa: B023
            fault(farm, server, number)
        for server in servers:
            server.allowance = float("inf")
        assert command.wait() == 0, farm.logs()
    made = farm.lines("out/manifest.jsonl")
    assert [(line["prompt"], line["model"]) for line in made] == rows
    for line in made:
        with PIL.Image.open(farm.folder / "out" / line["file"]) as image:
            assert image.getpixel((0, 0)) == expected(line["prompt"], line["seed"])
    assert not farm.api.jobs()[0].slot_seconds_partial
    return len(rows), sum(len(server.ran) for server in servers)


def main():
    parser = argparse.ArgumentParser(prog="python -m chaos.comfyui", description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--faults", type=int, default=40)
    options = parser.parse_args()
    faults = random.Random(options.seed).choices(KINDS, k=options.faults)
    with tempfile.TemporaryDirectory() as folder:
        farm = LiveFarm(folder)
        try:
            items, prompts = trial(farm, faults, options.seed)
        finally:
            farm.close()
    print(*(f"{times:6} {kind.__name__}" for kind, times in Counter(faults).items()), sep="\n")
    print(f"All {items} images are right. The servers ran {prompts} prompts.")


if __name__ == "__main__":
    main()
