"""The deployment files pass their own tools, and agree with the command line and with each other."""

import re
import shlex

import pytest
import yaml

from deployment_files import (
    CHECKOUT,
    DEPLOY,
    SECRETS,
    UNIT,
    alerts,
    compose,
    compose_config,
    manifests,
    options_of,
    passes,
    tool,
)
from farms import FLOWQ

_GOODBYE_SECONDS = 5


@pytest.mark.parametrize("missing", SECRETS)
def test_compose_has_no_default_for_a_secret(missing):
    refused = compose_config(**SECRETS | {missing: ""})

    assert refused.returncode != 0
    assert missing in refused.stderr


def test_compose_checks_every_service_and_publishes_only_on_loopback():
    for name, service in compose()["services"].items():
        assert service["healthcheck"]["test"], name
        assert {port["host_ip"] for port in service.get("ports", [])} <= {"127.0.0.1"}, name
        assert "hush" not in str([service["command"], service["healthcheck"]]), name
        if "worker" in name:
            minutes, seconds = re.fullmatch(r"(?:(\d+)m)?(\d+)s", service["stop_grace_period"]).groups(0)
            assert int(minutes) * 60 + int(seconds) > options_of(service["command"])["drain_seconds"] + _GOODBYE_SECONDS
            assert not {"FLOWQ_DATABASE_URL", "FLOWQ_TOKEN"} & service["environment"].keys()


@pytest.mark.parametrize("name", ["Dockerfile", "Dockerfile.gpu"])
def test_an_image_is_unprivileged_has_an_init_and_passes_hadolint(name):
    text = (DEPLOY / name).read_text()

    assert re.findall(r"^USER (\d+)", text, re.MULTILINE) == ["10001"]
    assert 'ENTRYPOINT ["tini", "--", "flowq"]' in text
    passes(tool("hadolint"), DEPLOY / name)


def test_the_unit_lets_the_worker_drain_and_passes_systemd_analyze(tmp_path):
    settings = dict(re.findall(r"^(\w+)=(.*)", UNIT, re.MULTILINE))
    program, *arguments = shlex.split(settings["ExecStart"])

    assert settings["KillMode"] == "mixed"
    assert int(settings["TimeoutStopSec"]) > options_of(arguments)["drain_seconds"] + _GOODBYE_SECONDS
    (unit := tmp_path / "flowq-worker.service").write_text(UNIT.replace(program, FLOWQ))
    assert unit.name not in passes(tool("systemd-analyze"), "verify", "--man=no", unit)


def test_the_manifests_fit_the_schemas_of_kubernetes(tmp_path):
    core = [document for document in manifests() if document["kind"] != "ScaledObject"]
    (file := tmp_path / "all.yaml").write_text(yaml.safe_dump_all(core))

    assert passes(tool("kubernetes-validate"), "--strict", file).count("passed for resource") == len(core)


def test_every_worker_deployment_scales_from_zero_and_has_time_to_drain():
    scalers = {scaler["spec"]["scaleTargetRef"]["name"]: scaler["spec"] for scaler in manifests("ScaledObject")}
    for deployment in manifests("Deployment"):
        pod = deployment["spec"]["template"]["spec"]
        if drain := options_of(pod["containers"][0]["args"]).get("drain_seconds"):
            assert pod["terminationGracePeriodSeconds"] > drain + _GOODBYE_SECONDS
            assert scalers.pop(deployment["metadata"]["name"])["minReplicaCount"] == 0
            assert "replicas" not in deployment["spec"]
    assert scalers == {}


def test_every_alert_has_a_rule_test_and_a_remedy():
    names = {alert["alert"] for alert in alerts()}

    assert set(re.findall(r"alertname: (\w+)", (DEPLOY / "prometheus/alerts_test.yml").read_text())) == names
    assert (
        set(re.findall(r"^\| `(Flowq\w+)`", (CHECKOUT / "docs/reference/alerts.md").read_text(), re.MULTILINE)) == names
    )


def test_the_alerts_pass_their_rule_tests():
    passes(tool("promtool"), "check", "config", "--syntax-only", "prometheus.yml", cwd=DEPLOY / "prometheus")
    passes(tool("promtool"), "test", "rules", "alerts_test.yml", cwd=DEPLOY / "prometheus")


def test_keda_sees_the_backlog_once_and_zero_only_under_a_leader(tmp_path):
    def case(leading, backlog, expected):
        series = {f'flowq_coordinator_leading{{job="flowq", instance="{i}"}}': leading for i in "ab"}
        for (pool, model), seconds in backlog.items():
            labels = f'job="flowq", pool="{pool}", model="{model}"'
            series |= {f'flowq_backlog_seconds{{{labels}, instance="{i}"}}': seconds for i in "ab"}
        queries = [scaler["spec"]["triggers"][0]["metadata"]["query"] for scaler in manifests("ScaledObject")]
        return {
            "interval": "1m",
            "input_series": [{"series": name, "values": str(value)} for name, value in series.items()],
            "promql_expr_test": [
                {"expr": query, "exp_samples": [] if value is None else [{"labels": "{}", "value": value}]}
                for query, value in zip(queries, expected, strict=True)
            ],
        }

    backlog = {("gpu", "one"): 100, ("gpu", "two"): 20, ("", ""): 3, ("comfyui", "one"): 5000}
    cases = [case(1, backlog, [120, 3]), case(1, {}, [0, 0]), case(0, {}, [None, None])]
    (tmp_path / "cases.yml").write_text(yaml.safe_dump({"tests": cases}))

    passes(tool("promtool"), "test", "rules", tmp_path / "cases.yml")


def test_nothing_starts_a_worker_again_that_has_exited_for_lack_of_work():
    assert re.findall(r"^Restart=(.*)", UNIT, re.MULTILINE) == ["on-failure"]
    for deployment in manifests("Deployment"):
        assert "--exit-when-idle" not in deployment["spec"]["template"]["spec"]["containers"][0]["args"]
    file = DEPLOY / "kubernetes/gpu-workers-job.yaml"
    pod = yaml.safe_load(file.read_text())["spec"]["template"]["spec"]
    options = options_of(pod["containers"][0]["args"])
    assert (pod["restartPolicy"], options["exit_when_idle"]) == ("OnFailure", 600)
    assert pod["terminationGracePeriodSeconds"] > options["drain_seconds"] + 5
    assert "passed for resource" in passes(tool("kubernetes-validate"), "--strict", file)
