import re

import tiny_pipeline

pytestmark = tiny_pipeline.needs_diffusers


def test_each_trial_reports_its_plan_and_the_job_draws_with_the_last(how_to):
    import tiny_families

    page = how_to("small-card", replace={"black-forest-labs/FLUX.1-dev": "./flux_dev", "1024x1024": "32x32 --steps 2"})
    model = tiny_families.saved(page.folder, "flux_dev")
    gguf = tiny_families.save_gguf(tiny_pipeline.loaded(model).transformer, page.folder / "flux1-dev-Q4_K_S.gguf")
    *trials, _ = page.run()

    plans = [re.search(r"Plan: ([^.]*)\.", " ".join(trial.out.split()))[1] for trial in trials]
    assert plans == ["in memory, float32", "in memory, float32, int8", "in memory, float32, int8"]
    [line] = page.lines("lighthouse/manifest.jsonl")
    assert (line["quantize"], line["components"]) == ("int8", {"transformer": gguf})
