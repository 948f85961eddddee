"""The Grafana dashboard, on what the server really exports."""

import yaml

from deployment_files import filled_in, grafana, grafana_queries, passes, tool
from flowq.protocol.farm import RUN_SECONDS_BOUNDS, Backlog, FarmView, NodeWork, SlotView
from flowq.server.routes import metrics


class Exported:
    """A farm that has made 30 images a minute, of 2 s each, for so many minutes."""

    def __init__(self, minutes):
        self._minutes = minutes

    def ask(self, *_, **__):
        return {"running": 1}

    def view(self):
        made = 30 * self._minutes
        times = {"busy_seconds": 2 * made, "load_seconds": 0, "run_seconds": 2 * made}
        runs = [made * (bound == 2.5) for bound in (*RUN_SECONDS_BOUNDS, None)]
        return FarmView(
            leader="leader",
            slots=[SlotView(name="gpu1-3fa2-0", state="busy", busy_share=1)],
            backlog=[Backlog(pool="gpu", model="ink", items=500, seconds=1000)],
            counters={"invocations": made, "failures": self._minutes},
            commit_seconds={"0.01": made, "inf": made},
            work=[NodeWork(node="Draw", model="ink", runs=runs, failures=self._minutes, **times)],
        )


def test_every_query_gives_an_answer_that_a_second_coordinator_does_not_change(tmp_path):
    series = {}
    for minute in range(11):
        for family in metrics._FarmCollector(Exported(minute)).collect():
            for name, labels, value, *_ in family.samples:
                for instance in "ab":
                    pairs = ", ".join(
                        f'{k}="{v}"' for k, v in (labels | {"job": "flowq", "instance": instance}).items()
                    )
                    series.setdefault(f"{name}{{{pairs}}}", []).append(str(value))
    queries = [query for query, _ in grafana_queries()]
    first = {panel["title"]: filled_in(panel["targets"][0]["expr"]) for panel in grafana()["panels"]}
    expected = {
        "Coordinator": 1,
        "Busy slots": 1,
        "Items to do": 500,
        "Slot time to do": 1000,
        "Items done": 300,
        "Items failed": 10,
        "Items a minute": 30,
        "Backlog": 500,
        "Where the slots' time goes": 1,
        "Slots by state": 1,
        "Time for an item": 2,
        "Slots in use by node and model": 1,
        "Failures a minute": 1,
        "Trouble a minute": 0,
        "The ten least busy slots": 1,
        "Time for a commit to SQL": 0.009,
    }
    checks = [(f"round(1000 * sum({query}))", 1000 * expected[title]) for title, query in first.items()]
    checks += [(f"count(({query}) >= 0) > bool 0", 1) for query in queries]
    case = {
        "interval": "1m",
        "input_series": [{"series": name, "values": " ".join(values)} for name, values in series.items()],
        "promql_expr_test": [
            {"expr": query, "eval_time": "10m", "exp_samples": [{"labels": "{}", "value": value}]}
            for query, value in checks
        ],
    }
    (tmp_path / "cases.yml").write_text(yaml.safe_dump({"tests": [case]}))

    passes(tool("promtool"), "test", "rules", tmp_path / "cases.yml")


def test_no_two_panels_overlap_or_share_an_id():
    panels = grafana()["panels"]
    places = [panel["gridPos"] for panel in panels]
    cells = [(p["x"] + x, p["y"] + y) for p in places for x in range(p["w"]) for y in range(p["h"])]
    assert len(cells) == len(set(cells)) and max(cells)[0] < 24
    assert len({panel["id"] for panel in panels}) == len(panels)
