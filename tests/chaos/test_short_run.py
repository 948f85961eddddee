from chaos.trial import trial


def test_a_job_ends_as_if_undisturbed_after_a_random_mix_of_faults(tmp_path):
    figures = trial(tmp_path, seed=1, items=300, faults=8, workers=2)

    assert figures["faults with work in flight"] == 8
    assert 0 <= figures["invocations redone"] < figures["invocations"] / 4
