from chaos.trial import Options, trial

KINDS = (
    "worker-killed",
    "leader-killed",
    "redis-failover-losing-data",
    "postgresql-failover",
    "s3-503-to-all",
    "paused-and-resumed",
)


def test_a_job_ends_as_if_undisturbed_after_a_random_mix_of_faults(tmp_path):
    options = Options(faults=6, only=KINDS, workers=2, store="s3", rtt=20, mbit=50, seconds_per_fault=0, long_every=0)

    report = trial(tmp_path, options)

    assert not report.problems
    assert report.figures["faults, all with work in flight"] == 6
    assert report.figures["errors of the harness"] == 0
    assert 0 <= report.figures["invocations redone"] < report.figures["invocations"] / 4
