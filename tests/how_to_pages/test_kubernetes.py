"""There is no cluster here, so the page's `docker` and `kubectl` commands are held against the files that they use."""

import json
import re

from checkout import CHECKOUT
from deployment_files import manifests
from how_to import path_of
from served_farm import TOKEN

MANIFESTS = json.dumps(manifests())


def test_the_commands_name_the_manifests_own_files_secrets_and_service():
    text = path_of("kubernetes").read_text()

    assert [(CHECKOUT / name).exists() for name in re.findall(r" -[fk] (\S+)", text)] == [True] * 3
    assert set(re.findall(r"secret generic (\S+)", text)) == set(
        re.findall(r'"secret(?:Key)?Ref": \{"name": "(.*?)"', MANIFESTS)
    )
    ports = {each["metadata"]["name"]: each["spec"]["ports"][0]["port"] for each in manifests("Service")}
    service, port = re.search(r"port-forward service/(\S+) (\d+)", text).groups()
    assert ports[service] == int(port)


def test_the_secrets_have_what_the_pods_need_and_the_farm_is_reached_with_their_token(how_to, served):
    page = how_to("kubernetes", replace={"http://127.0.0.1:7777": served.url}, own_farm=True)
    page.run(until="openssl")
    file = page.folder / "coordinator.env"
    secrets = dict(line.split("=", 1) for line in file.read_text().splitlines())
    assert secrets.keys() > set(re.findall(r'"name": "flowq-coordinator", "key": "(\w+)"', MANIFESTS)) != set()

    file.write_text(file.read_text().replace(secrets["FLOWQ_TOKEN"], TOKEN))
    page.run()
    assert len(page.lines("out/cluster/manifest.jsonl")) == 12
