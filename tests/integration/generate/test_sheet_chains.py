import pytest

import farm_nodes
from flowq.graph.builder import Source
from flowq.kernel.item_sources import ItemSources
from flowq.provenance import replay
from flowq.provenance.ancestry import Ancestry
from flowq.provenance.call_log import CallLog
from flowq.provenance.chain import chain_of
from flowq.sweeps.building import build
from flowq.sweeps.options import SweepOptions
from flowq.sweeps.sweep import Sweep


@pytest.mark.parametrize("on_error", ["continue", "skip"])
def test_a_sheet_of_two_models_needs_its_own_cells_though_some_failed_and_evaluates_nothing(
    served, tmp_path, monkeypatch, on_error
):
    (table := tmp_path / "table.csv").write_text("prompt,seed\n" + "".join(f"p{n},{n // 6}\n" for n in range(14)))
    (tmp_path / "second").mkdir()
    models = "procedural", str(tmp_path / "second")
    w = build(Sweep(SweepOptions(table=table, models=models, settings={"size": "16"}, sheet=True)))
    # All of the middle page fails, while the last still waits for its second model.
    seed = w.add(farm_nodes.refuse, value=Source(w, "request", "seed"), bad=1)
    w._edges = [edge for edge in w._edges if edge.target != "image" or edge.target_handle not in ("model", "seed")]
    Source(w, "image", "output").set(model="procedural", seed=seed)
    job = served.run(w, on_error=on_error, fail_fast=0)

    def chains():
        ancestry = Ancestry(CallLog(served.api, job.id))
        sheets = [asset["number"] for asset in served.api.manifest(job.id) if asset["node"] == "sheet"]
        found = [chain_of(ancestry, number).calls for number in sheets]
        ancestry.close()
        return [
            [sorted(call.key[-1] for call in calls if call.node == node) for node in ("request", "image")]
            for calls in found
        ]

    first, middle, last = ([*rows, *(row + 14 for row in rows)] for rows in (range(6), range(6, 12), range(12, 14)))
    with monkeypatch.context() as patch:
        patch.setattr(replay, "Replay", None)
        assert chains() == [[first, first], [middle, []], [last, last]]
    with served.api.database.write() as connection:  # As in a job of 0.1.0.
        connection.exec_driver_sql(f"DELETE FROM pairings WHERE node = 'pages' AND job = {served.api.serial(job.id)}")
    assert chains() == [[first, first], [middle, []], [last, last]]


def test_a_new_image_is_made_of_the_images_that_were_read_as_well_as_the_texts():
    sources = ItemSources()
    sources.on_read("image", (0,), {"type": "image", "sha256": "1" * 64, "size": 1})
    sources.on_read("title", (1,), "a title")
    made = sources.take({"blend": {"type": "image", "sha256": "2" * 64, "size": 1}})
    assert made == [("image", (0,)), ("title", (1,))]
