import json
import re
import subprocess
import sys

from how_to import path_of

# As a notebook's kernel runs cells: in a `__main__` without a file, under a running event loop.
NOTEBOOK = """
import asyncio, json, pathlib, sys
import flowq

def display(*images):
    print([list(image._repr_mimebundle_()) for image in images])

async def run(cells):
    for cell in cells:
        if cell.startswith("%%writefile"):
            magic, _, text = cell.partition("\\n")
            pathlib.Path(magic.split()[1]).write_text(text)
            continue
        *statements, last = cell.strip().splitlines()
        try:
            exec("\\n".join([*statements, f"print({last})" if last.startswith("flowq.run") else last]), globals())
        except flowq.FlowqError as error:
            print(error)

asyncio.run(run(json.load(sys.stdin)))
"""
IN_A_CELL = """
@flowq.node("cell.Double")
def double(number: int) -> int:
    return 2 * number
doubling = flowq.Workflow()
doubling.add(double, number=1)
flowq.run(doubling)
"""


def test_the_script_and_its_saved_file_give_the_posters_and_a_second_run_draws_nothing(how_to, served):
    page = how_to("python-workflow")
    page.run()
    for folder, width in (("posters", 64), ("tiny-posters", 32)):
        assert [line["value"]["width"] for line in page.lines(f"{folder}/outputs.jsonl")] == [width] * 4
    calls = served.events("posters", "generation_complete")
    subprocess.run([sys.executable, "posters.py"], cwd=page.folder, env=page.env, check=True, capture_output=True)
    assert served.events("posters", "generation_complete") == calls and len(calls) == 8


def test_the_notebooks_cells_work_under_a_running_loop_and_a_node_in_a_cell_is_told_what_to_do(how_to):
    page = how_to("python-workflow", own_farm=True)
    script, show, write, use = re.findall(
        r"^```python\n(.*?)^```$", path_of("python-workflow").read_text(), re.M | re.S
    )
    edited = [write.replace("image.width * image.height", "image.width"), use.splitlines()[-1]]
    cells = [script, show, IN_A_CELL, write, use, *edited]
    ended = subprocess.run(
        [sys.executable, "-c", NOTEBOOK],
        input=json.dumps(cells),
        cwd=page.folder,
        env=page.env,
        capture_output=True,
        text=True,
    )
    assert ended.returncode == 0, ended.stderr
    shown, refusal, areas, widths = ended.stdout.splitlines()[-4:]
    assert shown == str([["image/png"]] * 4)
    assert '"cell.Double"' in refusal and "%%writefile" in refusal
    assert (areas, widths) == (str([256 * 256] * 4), str([256] * 4))
