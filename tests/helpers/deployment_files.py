"""The deployment files, as their own tools read them."""

import json
import os
import re
import shutil
import subprocess

import pytest
import typer.main
import yaml

from checkout import CHECKOUT, PATH
from flowq.cli.app import app

DEPLOY = CHECKOUT / "deploy"
UNIT = (DEPLOY / "systemd/flowq-worker.service").read_text()
SECRETS = {"REDIS_PASSWORD": "hush1", "POSTGRES_PASSWORD": "hush2", "FLOWQ_TOKEN": "hush3"}


def tool(name):
    return shutil.which(name, path=PATH) or pytest.skip(f"{name} is not installed")


def passes(*command, cwd=None):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def options_of(arguments):
    """As flowq parses them."""
    name, *rest = arguments
    return typer.main.get_command(app).commands[name].make_context(name, rest).params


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


def grafana():
    return json.loads((DEPLOY / "grafana/flowq.json").read_text())


def grafana_queries():
    """Each panel's, and each variable's as a query of the same series. With their legends, and variables filled in."""
    found = [(t["expr"], t.get("legendFormat", "")) for panel in grafana()["panels"] for t in panel["targets"]]
    for variable in grafana()["templating"]["list"]:
        if variable["type"] == "query":
            series, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
            found.append((f"count by ({label}) ({series})", ""))
    return [(filled_in(query), legend) for query, legend in found]


def filled_in(query):
    values = {"job": "flowq", "node": ".*", "model": ".*", "__rate_interval": "2m", "__range": "10m"}
    return re.sub(r"\$(\w+)", lambda name: values[name[1]], query)
