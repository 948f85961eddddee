"""A real job, reviewed with the commands, over HTTP and from Python."""

import asyncio
import json

import pytest

import flowq
from commands import Terminal
from served_farm import READ_TOKEN, TOKEN

TABLE = "prompt,sku\na red fox,A1\nStraße 100%,007\n"
SWEEP = ["--template", "{prompt}, {look}", "--sweep", "look=oil,ink", "--sweep", "guidance=4,7"]


def generate(terminal, job, *more):
    command = ["generate", "table.csv", "--model", "procedural", "--size", 16, "--job-id", job, "--out", job]
    return terminal.flowq(*command, *SWEEP, *more)


def rows_of(said):
    return [json.loads(line) for line in said.splitlines()]


@pytest.fixture(scope="module")
def job(served, tmp_path_factory):
    """Tests leave it with no marks."""
    terminal = Terminal(tmp_path_factory.mktemp("review"), served)
    (terminal.folder / "table.csv").write_text(TABLE)
    generate(terminal, "reviewed")
    return "reviewed"


@pytest.mark.parametrize("remote", [False, True])
def test_the_commands_find_compare_and_mark_and_marks_follow_an_update(served, tmp_path, remote):
    terminal, job = Terminal(tmp_path, served, remote), f"marked-{remote}"
    (tmp_path / "table.csv").write_text(TABLE)
    generate(terminal, job, "--name", "{sku}/{n}")
    manifest = terminal.manifest(job)
    assert rows_of(terminal.flowq("images", job, "--json")) == manifest
    only = ["--search", "STRASSE", "--where", "guidance=7.0", "--where", "look=ink"]
    assert rows_of(terminal.flowq("images", job, *only, "--json")) == [manifest[7]]
    listed = terminal.flowq("images", job, "--sort", "-row", "--limit", 1).splitlines()
    assert listed[0].split() == ["FILE", "MARK", "ROW", "GUIDANCE", "LOOK", "SKU", "PROMPT"]
    assert listed[1].split()[:5] == ["images/007/0.png", "2", "4", "oil", "007"]
    assert listed[2] == "These are 1 of 8 images. Go on with --offset 1."
    assert "oil, ink" in terminal.flowq("images", job, "--fields")
    assert terminal.flowq("images", job, "--values", "sku").split()[2:] == ["4", "A1", "4", "007"]

    assert f"Updated {job}" in terminal.flowq("mark", job, "picked", f"{job}/images/A1/1.png")
    assert [line["mark"] for line in terminal.manifest(job)][:3] == [None, "picked", None]
    assert "Rejected 7 images" in terminal.flowq("mark", job, "rejected", "--mark", "none")
    assert list(terminal.files(job)) == ["images/A1/1.png"]
    assert "1 picked, 0 rejected and 7 unmarked" in terminal.flowq("mark", job, "--undo")
    assert len(terminal.files(job)) == 8
    assert "Rejected 1 image" in terminal.flowq("mark", job, "rejected", *only)
    swapped = terminal.flowq("images", job, "--rows", "look", "--columns", "sku", "--where", "guidance=7")
    assert [line.split() for line in swapped.splitlines()] == [
        ["sku=A1", "sku=007"],
        ["look=oil", "images/A1/1.png", "(picked)", "images/007/1.png"],
        ["look=ink", "images/A1/3.png", "images/007/3.png", "(rejected)"],
    ]

    (tmp_path / "table.csv").write_text(TABLE.replace("sku\n", "sku\na gull,Z\n").replace("A1", "A2"))
    generate(terminal, job, "--name", "{sku}/{n}", "--update")
    marked = rows_of(terminal.flowq("images", job, "--mark", "picked", "--mark", "rejected", "--json"))
    assert [(line["file"], line["row"], line["mark"]) for line in marked] == [
        ("images/A2/1.png", 2, "picked"),
        ("images/007/3.png", 3, "rejected"),
    ]
    assert "images/007/3.png" not in terminal.files(job)

    terminal.flowq("redo", job)
    (redone,) = rows_of(terminal.flowq("images", job, *only, "--json"))
    assert (redone["file"], redone["mark"]) == ("images/007/3.png", None)
    assert "drawn again or removed since. The job has 1 picked, 0 rejected" in terminal.flowq("mark", job, "--undo")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["mark", "rejected"], "one of: the images, a filter"),
        (["mark", "rejected", "1", "--all"], "one of: the images, a filter"),
        (["mark", "rejected", "--search", ""], "one of: the images, a filter"),
        (["mark", "reject", "1"], 'Did you mean "rejected"'),
        (["mark", "none", "--undo"], "Give it no mark"),
        (["mark", "picked", "1", "nothing.png"], 'has no image "nothing.png"'),
        (["images", "--grid", "--sort", "row"], "--grid does not go with --sort"),
        (["images", "--where", "lok=oil"], 'Did you mean "look"'),
        (["images", "--show", "nothing", "--search", "no such prompt", "--json"], 'has "nothing"'),
    ],
)
@pytest.mark.parametrize("remote", [False, True])
def test_a_wrong_command_says_why_and_marks_nothing(served, job, tmp_path, remote, arguments, message):
    assert message in Terminal(tmp_path, served, remote).flowq(arguments[0], job, *arguments[1:], status=2)
    assert served.api.review.marks(job)["none"] == 8


def test_the_list_of_assets_is_filtered_counted_and_paged_over_http(served, job):
    def get(status=200, **query):
        answer = served.http.get("/api/assets", params={"job_id": job, **query})
        assert answer.status_code == status, answer.text
        return answer.json()

    plain = get(search="", where="", mark="")
    assert (len(plain["items"]), plain["items"][0]["mark"], "total" in plain) == (8, None, False)
    query = {"where": ["look=oil", "guidance=4", "guidance=7"], "sort": "-guidance", "show": "sku", "limit": 3}
    first = get(**query)
    second = get(**query, cursor=first["next"])
    assert (first["total"], second["offset"], second["next"]) == (4, 3, None)
    items = first["items"] + second["items"]
    assert [(item["file"][-7:], item["values"]) for item in items] == [
        (f"00{key}.png", {"sku": sku}) for key, sku in [(1, "A1"), (5, "007"), (0, "A1"), (4, "007")]
    ]
    assert get(row=2, order="key")["offset"] == get(image="image-000004.png", order="key")["offset"] == 4
    assert get(offset=0, before=4)["total"] == 3
    one = served.http.get(f"/api/jobs/{job}/assets/{items[0]['number']}").json()
    assert (one["file"], one["values"]["look"], one["values"]["guidance"]) == (items[0]["file"], "oil", "7")
    for wrong in ({"where": "x=1"}, {"sort": "row", "order": "key"}, {"offset": 1, "row": 1}, {"row": 1, "retired": 1}):
        get(422, **wrong)
    assert "Add `job_id`" in served.http.get("/api/assets?search=fox").text


def test_an_unchanged_grid_is_not_sent_again_and_only_the_full_token_marks(served, job):
    path, reader = f"/api/jobs/{job}", {"Authorization": f"Bearer {READ_TOKEN}"}
    seen = {"If-None-Match": served.http.get(f"{path}/grid", headers=reader).headers["ETag"]}
    assert served.http.get(f"{path}/grid", headers=seen).status_code == 304
    body = {"mark": "picked", "filter": {"numbers": "1-2"}}
    for route in ("marks", "marks/undo"):
        assert served.http.post(f"{path}/{route}", json=body, headers=reader).status_code == 403
    for wrong in ({}, {"images": [1], "filter": {}}, {"images": [True]}, {"filter": {"serch": "a"}}):
        served.post(f"{path}/marks", {"mark": "picked", **wrong}, 422)
    assert served.post(f"{path}/marks", body)["changed"] == 2
    assert served.http.get(f"{path}/grid", headers=seen).status_code == 200
    assert served.http.post(f"{path}/marks/undo").json()["marks"]["none"] == 8


def test_both_clients_find_compare_mark_and_undo(served, job):
    handle = served.client.job(job)
    best = list(handle.images(where={"look": "ink"}, sort="-row", limit=2))
    assert [line["key"] for line in best] == [[6], [7]]
    assert handle.mark("picked", *best)["changed"] == 2
    change = handle.mark_all("rejected", search="fox", marked="none")
    assert [asset["key"] for asset in served.client._farm.manifest(job) if asset.get("mark") == "picked"] == [[6], [7]]

    async def elsewhere():
        async with flowq.AsyncClient(served.url, TOKEN) as client:
            same = await client.job(job)
            assert [line["key"] async for line in same.images(mark="rejected", offset=2)] == [[2], [3]]
            assert await same.grid("look", []) == handle.grid("look", [])
            assert (await same.fields(), await same.values("sku")) == (handle.fields(), handle.values("sku"))
            assert (await same.undo_marks(change["change"]))["changed"] == 4
            assert (await same.mark("none", best[0]["file"]))["marks"] == await same.marks()
            assert (await same.mark_all("none"))["changed"] == 1

    asyncio.run(elsewhere())
    assert [cell["count"] for (cell,) in handle.grid("look", [])["cells"]] == [4, 4]
    with pytest.raises(flowq.FlowqError, match="names no image"):
        handle.mark("picked", best)
