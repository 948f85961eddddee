"""systemd cannot run here, so the page's commands are held against the unit that they install."""

import re
import shlex

from checkout import CHECKOUT
from deployment_files import UNIT, options_of, passes, tool
from farms import FLOWQ
from how_to import path_of

SETTINGS = dict(re.findall(r"^(\w+)=(.*)", UNIT, re.MULTILINE))


def test_the_commands_put_everything_where_the_unit_looks_for_it():
    text = path_of("systemd").read_text()
    program = shlex.split(SETTINGS["ExecStart"])[0]

    assert f"--home-dir {SETTINGS['WorkingDirectory']} {SETTINGS['User']}\n" in text
    assert f"venv {program.removesuffix('/bin/flowq')}\n" in text
    assert f"farm.env {SETTINGS['EnvironmentFile']}\n" in text
    assert (CHECKOUT / re.search(r"cp flowq/(\S+)", text)[1]).read_text() == UNIT


def test_the_slots_are_listed_and_systemd_takes_the_spot_hosts_settings(how_to, served, tmp_path):
    page = how_to("systemd", replace={"/opt/flowq/bin/flowq": FLOWQ}, remote=True)
    (listed,) = page.run()
    assert served.slots() and all(slot.name in listed.out for slot in served.slots())

    spot = (page.folder / "spot.conf").read_text()
    assert options_of(shlex.split(spot.rpartition(FLOWQ)[2]))["exit_when_idle"] == 600
    (unit := tmp_path / "flowq-worker.service").write_text(UNIT.replace("/opt/flowq/bin/flowq", FLOWQ))
    (drop_ins := tmp_path / f"{unit.name}.d").mkdir()
    (drop_ins / "spot.conf").write_text(spot)
    assert unit.name not in passes(tool("systemd-analyze"), "verify", "--man=no", unit)
