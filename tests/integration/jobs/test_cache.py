"""Which results of earlier jobs a new job takes from the cache."""

import farm_nodes as nodes
import flowq


def test_three_edited_rows_cost_three_rows_even_when_the_others_move(farm, bench):
    farm.run(bench.cached(range(10)))
    assert len(bench.ran()) == 10
    numbers = [50, *range(8), 51, 52]
    job = farm.run(bench.cached(numbers))
    assert bench.ran() == [50, 51, 52]
    assert [asset["metadata"]["number"] for asset in farm.api.manifest(job.id)] == numbers
    assert sorted(event["index"] for event in farm.events(job.id, "generation_complete")) == list(range(11))
    assert job.progress.nodes[-1].reused == 8
    farm.run(bench.cached(numbers), cache=False)
    assert len(bench.ran()) == 11


def test_a_failure_or_a_missing_blob_is_no_cache_hit(farm, bench):
    (bench.faults / "101").touch()
    job = farm.run(bench.cached([100, 101, 102]))
    bench.ran()
    (bench.faults / "101").unlink()
    farm.api.blobs.backend.path(next(farm.api.manifest(job.id))["sha256"]).unlink()
    assert farm.run(bench.cached([100, 101, 102])).status == "completed"
    assert bench.ran() == [100, 101]


def test_a_node_that_read_its_seed_is_cached_by_that_seed(farm, bench):
    for seed, ran in ((1, [5]), (1, []), (2, [5])):
        farm.run(bench.cached([5], seeded=True), seed=seed)
        assert bench.ran() == ran


def test_a_cached_generator_gives_all_its_frames_again(farm, bench):
    workflow = flowq.Workflow()
    workflow.add(nodes.cached_count, up_to=workflow.each([0, 3]), log=bench.log)
    assert [farm.values(farm.run(workflow).id) for _ in range(2)] == [[0, 1, 2], [0, 1, 2]]
    assert bench.ran() == [0, 3]
