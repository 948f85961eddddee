"""Which files identify a model, and what the hub is asked."""

import hashlib
import json
import os
import subprocess
import sys
from http.server import BaseHTTPRequestHandler

import pytest

from flowq_worker.engines import identify
from flowq_worker.engines.weights import fingerprints
from flowq_worker.engines.weights.locations import Weights
from loopback_hub import answering
from tiny_pipeline import needs_diffusers

COUNTED = [
    "model_index.json", "pipeline.py", "unet/config.json", "unet/weights.safetensors", "vae/weights.bin",
    "tokenizer/merges.txt", "scheduler/scheduler_config.json",
]  # fmt: skip
SPARE = ["README.md", "sample.png", "unet/weights.bin", "unet/.lock", "checkpoint-500/unet/weights.safetensors"]


@pytest.fixture
def model(tmp_path):
    for name in (*COUNTED, *SPARE):
        (file := tmp_path / "ink" / name).parent.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps(dict.fromkeys(["unet", "vae", "tokenizer", "scheduler", "_class_name"], 1)))
    (tmp_path / "ink.safetensors").write_text("weights")
    return tmp_path / "ink"


def digest(path):
    return identify(str(path))[0].digest


def edit_keeping_size_and_time(file):
    status = file.stat()
    file.with_suffix(".new").write_text(file.read_text().replace("1", "2"))
    os.utime(file.with_suffix(".new"), ns=(status.st_atime_ns, status.st_mtime_ns))
    file.with_suffix(".new").replace(file)


@pytest.mark.parametrize("name", COUNTED + SPARE)
def test_only_the_files_that_a_load_may_read_count_also_beside_a_checkpoint(model, name):
    paths = model, model.with_suffix(".safetensors")
    before = list(map(digest, paths))
    edit_keeping_size_and_time(model / name)
    assert [digest(path) != earlier for path, earlier in zip(paths, before, strict=True)] == [name in COUNTED] * 2


def test_a_large_file_is_read_once_on_a_host(model, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(fingerprints, "_LARGE", 1)
    first = digest(model)
    monkeypatch.setattr(fingerprints, "_digests", {})
    monkeypatch.setattr(hashlib, "file_digest", None)
    assert digest(model) == first


def test_weights_that_change_while_they_load_are_not_vouched_for(model):
    loading = fingerprints.CheckedLoad(Weights.named(str(model), "model"), "")
    edit_keeping_size_and_time(model / "unet/weights.safetensors")
    with pytest.raises(OSError, match="changed while it was being loaded"):
        loading.finish()


class Hub(BaseHTTPRequestHandler):
    def do_GET(self):
        body = json.dumps({"id": "acme/art", "sha": "2" * 40, "lastModified": "1970-01-01T00:01:40.000Z"}).encode()
        self.send_response(200 if self.path.startswith("/api/models/acme/art") else 404)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


@needs_diffusers
def test_a_hub_id_is_the_hubs_latest_commit_or_else_the_one_in_the_cache(tmp_path):
    for name in ("art", "gone"):
        (main := tmp_path / f"hub/models--acme--{name}/refs/main").parent.mkdir(parents=True)
        main.write_text("1" * 40)
        os.utime(main, (7, 7))
    code = "import json, sys, flowq_worker.engines as e; print(json.dumps([e.identify(n)[0] for n in sys.argv[1:]]))"
    with answering(Hub, tmp_path) as settings:
        said = subprocess.check_output([sys.executable, "-c", code, "acme/art", "acme/gone", "acme/new"], env=settings)
    assert json.loads(said) == [["2" * 40, 100, 0, ""], ["1" * 40, 7, 0, ""], None]
