"""Docker cannot run here. tests/integration/deployment runs the file's services as local processes."""

import json
import re

from checkout import CHECKOUT
from deployment_files import passes, tool
from how_to import path_of
from served_farm import TOKEN


def test_compose_takes_the_pages_secrets_and_the_farm_is_reached_with_their_token(how_to, served):
    page = how_to("compose", replace={"http://127.0.0.1:7777": served.url}, own_farm=True)
    page.run(until="openssl")
    secrets = page.folder / ".env"
    assert secrets.stat().st_mode & 0o777 == 0o600
    command = [tool("docker-compose"), "--env-file", secrets, "--profile", "gpu", "config", "--format", "json"]
    services = json.loads(passes(*command, cwd=CHECKOUT))["services"]
    assert "gpu-worker" in services

    secrets.write_text(secrets.read_text().replace(services["coordinator"]["environment"]["FLOWQ_TOKEN"], TOKEN))
    page.run()
    assert len(page.lines("out/compose/manifest.jsonl")) == 12


def test_the_file_reads_every_variable_that_the_page_offers():
    offered = re.findall(r"`([A-Z_]{4,})`", "".join(re.findall(r"^\|.*?\|", path_of("compose").read_text(), re.M)))
    file = (CHECKOUT / "docker-compose.yml").read_text()
    assert len(offered) > 5 and [name for name in offered if not re.search(rf"(\$\{{| ){name}", file)] == []
