"""A slot whose node waits for a store that has gone silent."""

from contextlib import closing
from pathlib import Path

import pytest

import flowq
from chaos.s3_stub import BUCKET, S3Stub
from faults.rig import Job, Rig, doubling, has_ended
from s3_server import aws_settings, point_at
from slow_line import SlowLine

pytestmark = pytest.mark.slow

PACK = Path(__file__).with_name("silent_store_nodes.py")


class DistantRig(Rig):
    def worker(self, *options, **more):
        return super().worker(*options, env=aws_settings(self.line.url(self.env["AWS_ENDPOINT_URL"])), **more)


@pytest.fixture(scope="module")
def _rig(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rig")
    with closing(S3Stub(folder / "s3")) as s3, pytest.MonkeyPatch.context() as patch:
        point_at(s3.endpoint, patch)
        rig = DistantRig(folder, workers=1, more_packs=[PACK], FLOWQ_STORAGE_URL=f"s3://{BUCKET}")
        with closing(SlowLine()) as rig.line, closing(rig):
            yield rig


def using(farm, how):
    flow = flowq.Workflow()
    image = flow.add("silent.Hold", id="hold", image=flow.add("silent.Paint"))
    flow.output("size", flow.add("silent.Use", id="use", image=image, how=how))
    return Job(farm, flow)


@pytest.mark.parametrize(("earlier", "how"), [("ignore", "read"), ("read", "read"), ("decode", "decode")])
def test_a_node_that_waits_for_its_input_is_cancelled_without_losing_its_models(farm, earlier, how):
    # What a node did last time decides whether its input is fetched ahead, and decoded too.
    (job := using(farm, earlier)).open_gate()
    assert job.end().status == "completed"
    job = using(farm, how)
    job.running(None, what="hold")
    farm.line.hole()
    job.open_gate()
    process = job.running(None, what="use")

    farm.api.stop(job.id, "cancel")

    try:
        assert job.end().status == "cancelled"
        # Work that needs no store gets its turn only once the call is over.
        Job(farm, doubling(1)).ends_undisturbed(1)
        assert not has_ended(process)
    finally:
        farm.line.heal()
