import farm_nodes
import flowq


def test_a_diamond_on_three_workers_pairs_every_item_and_commits_each_once(make_farm, database_url):
    farm = make_farm(database_url, [farm_nodes.__file__])
    farm.coordinator(packs=[])
    for tag in ("left", "right", "join"):
        farm.worker("--tags", tag, "--name", tag)
    farm.wait_for_slots(3)
    workflow = flowq.Workflow()
    item = workflow.each(range(6))
    left = workflow.add(farm_nodes.add, a=item, b=100, jitter=0.1).configure(tags=["left"])
    right = workflow.add(farm_nodes.add, a=item, b=200, jitter=0.1).configure(tags=["right"])
    workflow.add(farm_nodes.pair_image, id="join", left=left, right=right).configure(tags=["join"])
    workflow.save(farm.folder / "diamond.json")

    farm.flowq("run", "diamond.json", "--job-id", "diamond", "--out", "out")

    manifest = farm.lines("out/manifest.jsonl")
    assert [(line["key"], line["pair"]) for line in manifest] == [([i], [100 + i, 200 + i]) for i in range(6)]
    assert sorted(path.name for path in (farm.folder / "out/images").iterdir()) == [
        f"join-00000{i}.png" for i in range(6)
    ]
    events = farm.events("diamond")
    assert [event["job_seq"] for event in events] == list(range(1, len(events) + 1))
    of_join = [event for event in events if event.get("node_id") == "join"]
    assert [(event["type"], event.get("status", event.get("index"))) for event in of_join] == [
        ("node_update", "running"),
        *(("generation_complete", index) for index in range(6)),
        ("node_update", "completed"),
    ]
    assert sorted(number for event in of_join for number in event.get("assets", ())) == [1, 2, 3, 4, 5, 6]
    generations = [event for event in events if event["type"] == "generation_complete"]
    assert {(event["node_id"], event["worker"].partition("-")[0]) for event in generations} == {
        (left.id, "left"),
        (right.id, "right"),
        ("join", "join"),
    }
