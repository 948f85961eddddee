"""FLOWQ_PRICE_PER_HOUR prices the slots of the embedded farm, and of a worker that is given no price."""

import json

import pytest

from farms import Shell

GENERATE = ["generate", "--prompt", "a heron", "--model", "procedural", "--size", "32x32", "--job-id"]


def hourly_price(shell, job_id):
    job = json.loads(shell.flowq("status", job_id, "--json").stdout)
    assert job["unpriced_seconds"] == 0
    return job["cost"] / job["slot_seconds"] * 3600


@pytest.mark.slow
def test_a_job_on_the_embedded_farm_has_a_cost(tmp_path):
    shell = Shell(tmp_path)
    try:
        shell.flowq(*GENERATE, "night", "--workers", 1, env={"FLOWQ_PRICE_PER_HOUR": "3600"})
        assert hourly_price(shell, "night") == pytest.approx(3600, rel=0.1)
    finally:
        shell.close()


@pytest.mark.slow
@pytest.mark.parametrize(("flags", "price"), [((), 3600), (("--price-per-hour", 0), 0)])
def test_a_workers_flag_overrides_the_variable(make_farm, flags, price):
    farm = make_farm(FLOWQ_PRICE_PER_HOUR="3600")
    farm.coordinator()
    farm.worker(*flags)
    farm.flowq(*GENERATE, "night")
    assert hourly_price(farm, "night") == pytest.approx(price, rel=0.1)
