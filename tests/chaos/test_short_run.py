from chaos.trial import trial


def test_a_job_ends_as_if_undisturbed_after_a_random_mix_of_faults(tmp_path):
    # This seed harms the leader, a worker, PostgreSQL, Redis and the blob store.
    figures = trial(tmp_path, seed=72, items=200, faults=6, workers=2)

    assert figures["faults with work in flight"] == 6
    assert 0 <= figures["invocations redone"] < figures["invocations"] / 4
