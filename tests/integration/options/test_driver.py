"""Cards that the installed torch cannot use are refused before any work. The cards and a CUDA torch are stand-ins."""

import json
import os
import re
import subprocess
import sys
from importlib.metadata import distributions

import pytest
import yaml

from checkout import CHECKOUT
from fake_nvml import pynvml
from farms import Shell
from flowq.gpus.cards import find_gpus
from flowq.gpus.driver import check_torch
from flowq.protocol.errors import FlowqError
from servers import wait_for

FAKES = CHECKOUT / "tests/stand_ins/fake_nvml"
CARDS = json.dumps([["Tesla V100", 16384], ["NVIDIA GeForce RTX 4090", 24564]])
DRIVER = "driver 570.86.15 (for CUDA up to 12.8)"
TOO_OLD = {"cuda": "13.0", "error": "The NVIDIA driver on your system is too old (found version 12080)."}


def host(folder=FAKES, **torch):
    path = f"{folder}:{os.environ.get('PYTHONPATH', '')}".rstrip(":")
    return {"PYTHONPATH": path, "FAKE_GPUS": CARDS, "FAKE_TORCH": json.dumps(torch), "CUDA_VISIBLE_DEVICES": "0,1"}


@pytest.fixture
def check(monkeypatch):
    monkeypatch.setitem(sys.modules, "pynvml", pynvml)
    monkeypatch.syspath_prepend(FAKES)

    def check(wanted=None, **options):
        for name, value in host(**options).items():
            monkeypatch.setenv(name, value)
        return check_torch(find_gpus(wanted))

    return check


@pytest.mark.slow
def test_a_worker_the_embedded_farm_and_doctor_name_both_versions_of_a_driver_that_is_too_old(farm, tmp_path):
    (tmp_path / "prompts.txt").write_text("dunes\n")
    laptop, env = Shell(tmp_path), host(**TOO_OLD)
    try:
        said = [
            farm.flowq("worker", env=env, status=2).stderr,
            laptop.flowq("generate", "prompts.txt", "--model", "procedural", "--detach", env=env, status=2).stderr,
            farm.flowq("doctor", env=env, status=1).stdout,
        ]
        wait_for(lambda: not laptop.processes(), 60, laptop.logs)
        assert "There are no jobs" in laptop.flowq("jobs").stdout
    finally:
        laptop.close()
    for text in said:
        assert f"{DRIVER}, which is too old for torch 2.13.0+cu130 (built for CUDA 13.0)" in text
        assert "Upgrade the driver to one for CUDA 13, or install a build of torch for CUDA 12." in text
    assert len(farm.slots()) == 1


@pytest.mark.slow
def test_the_real_torch_for_the_cpu_is_refused_on_a_card(check, tmp_path):
    if not any(found.version.endswith("+cpu") for found in distributions(name="torch")):
        pytest.skip("It needs torch's build for the CPU.")
    with pytest.raises(FlowqError, match=r"\+cpu is built without CUDA, so it cannot use this host's Tesla V100"):
        check(folder=tmp_path)


def test_a_card_whose_architecture_the_build_lacks_is_refused_and_the_others_can_be_chosen(check):
    capabilities = {"GPU-00-fake": (7, 0), "GPU-11-fake": (8, 9)}
    with pytest.raises(FlowqError, match=r"GPU 0 \(Tesla V100.* is sm_70, .* only for sm_75, sm_80, sm_90") as refusal:
        check(capabilities=capabilities)
    assert len(refusal.value.problems) == 1
    assert DRIVER in check(["1"], capabilities=capabilities)


@pytest.mark.parametrize(
    ("built", "runs"), [("compute_90", True), ("sm_90", False), ("sm_120a", False), ("sm_120f", True)]
)
def test_a_newer_card_needs_ptx_or_code_of_its_own_generation(check, built, runs):
    try:
        assert check(["0"], capabilities={"GPU-00-fake": (12, 1)}, architectures=[built])
    except FlowqError:
        assert not runs
    else:
        assert runs


def test_any_other_failure_of_torch_is_refused_with_its_own_words(check):
    with pytest.raises(FlowqError, match=re.escape(f"{DRIVER}: RuntimeError: CUDA unknown error. Check `nvidia-smi`")):
        check(error="CUDA unknown error")
    with pytest.raises(FlowqError, match=r"torch cannot be loaded .* ended with status 9"):
        check(crash=9)


def test_a_newer_cuda_that_works_is_accepted_and_a_host_without_torch_starts_no_process(check, monkeypatch):
    assert "CUDA 13.0" in check(cuda="13.0")
    with monkeypatch.context() as without_torch:
        without_torch.setitem(sys.modules, "torch", None)
        without_torch.delattr(subprocess, "run")
        assert check(**TOO_OLD) is None


@pytest.mark.parametrize(("cuda", "index"), [("", ""), ("cu126", "http://127.0.0.1/cu126")])
def test_the_gpu_image_installs_the_build_that_compose_passes_it(cuda, index):
    text = (CHECKOUT / "deploy/Dockerfile.gpu").read_text()
    passed = yaml.safe_load((CHECKOUT / "docker-compose.yml").read_text())["services"]["gpu-worker"]["build"]["args"]
    assert list(passed) == re.findall(r"^ARG (\w+)", text, re.MULTILINE) == ["CUDA", "TORCH_INDEX_URL"]
    step = re.search(r"^RUN --mount=\S+((?:.*\\\n)*.*)", text, re.MULTILINE)[1].replace("/checkout/", "")
    script = f'pip() {{ printf "%s\\n" "$@"; }}\n{step}'
    env = os.environ | {"CUDA": cuda, "TORCH_INDEX_URL": index}
    arguments = subprocess.check_output(["sh", "-ec", script], cwd=CHECKOUT, env=env, text=True).splitlines()
    (torch,) = [argument for argument in arguments if argument.startswith("torch==")]
    (vision,) = [argument for argument in arguments if argument.startswith("torchvision==")]
    assert torch.partition("+")[2] == vision.partition("+")[2] == cuda
    assert arguments[4:-3] == (["--extra-index-url", index] if index else [])


def test_torch_for_the_cpu_is_accepted_on_a_card_where_flowq_has_no_use_for_it(check, monkeypatch):
    monkeypatch.setitem(sys.modules, "diffusers", None)
    assert "built without CUDA" in check(cuda="")
