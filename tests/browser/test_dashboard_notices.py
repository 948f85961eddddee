from playwright.sync_api import expect

import dashboard_nodes
import flowq


def test_a_notification_that_was_given_up_is_told_of_once(farm, visit):
    w = flowq.Workflow()
    w.add(dashboard_nodes.mesh)
    job, page = farm.run(w).id, visit("jobs")
    given_up = {"to": "http://127.0.0.1:9", "run": 1, "state": "given_up", "error": "it answered 410"}
    path = f"{farm.url}/api/jobs/{job}"
    answer = page.request.get(path).json() | {"notifications": [given_up]}
    page.route(path, lambda route: route.fulfill(json=answer))
    page.goto(f"{farm.url}/#/jobs/{job}")
    expect(page.locator(".notice")).to_have_text(["Gave up notifying http://127.0.0.1:9 of run 1: it answered 410."])
