"""The deployment files, as their own tools read them."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

CHECKOUT = Path(__file__).parents[1]
DEPLOY = CHECKOUT / "deploy"
PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
SECRETS = {"REDIS_PASSWORD": "hush1", "POSTGRES_PASSWORD": "hush2", "FLOWQ_TOKEN": "hush3"}


def tool(name):
    return shutil.which(name, path=PATH) or pytest.skip(f"{name} is not installed")


def compose_config(**variables):
    """The finished `docker compose config`, which needs no engine. It reads no .env of the checkout."""
    command = [tool("docker-compose"), "--env-file", os.devnull, "--profile", "gpu", "config", "--format", "json"]
    return subprocess.run(command, cwd=CHECKOUT, env=variables, capture_output=True, text=True)


def compose():
    done = compose_config(**SECRETS)
    assert (done.returncode, done.stderr) == (0, "")
    return json.loads(done.stdout)


def manifests(kind=None):
    folder = DEPLOY / "kubernetes"
    names = yaml.safe_load((folder / "kustomization.yaml").read_text())["resources"]
    found = [document for name in names for document in yaml.safe_load_all((folder / name).read_text())]
    return [document for document in found if kind in (None, document["kind"])]


def alerts():
    return yaml.safe_load((DEPLOY / "prometheus/alerts.yml").read_text())["groups"][0]["rules"]


def selectors():
    """Each metric that an alert or KEDA asks for, with the labels that it is selected by."""
    queries = [alert["expr"] for alert in alerts()]
    queries += [scaler["spec"]["triggers"][0]["metadata"]["query"] for scaler in manifests("ScaledObject")]
    found = re.findall(r"(flowq_\w+)(?:\{(.*?)\})?", " ".join(queries))
    return [(name, re.findall(r'(\w+)=~?"(.*?)"', labels)) for name, labels in found]
