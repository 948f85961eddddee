"""A mark lands on the image that the user saw, once, whatever happens between seeing and marking."""

import httpx
import pytest
from sqlalchemy import exc

from commands import Terminal
from flowq.protocol.errors import Conflict, NotFound
from flowq.protocol.review import ImageFilter, SeenImage
from flowq.store import marks as mark_log
from stored_images import add_assets, add_job, retire, set_job

A, B = {"sha256": "a" * 64}, {"sha256": "b" * 64}


def marks(farm, job):
    return {asset["number"]: asset["mark"] for asset in farm.manifest(job) if asset.get("mark")}


def test_a_mark_on_the_old_place_of_an_image_that_an_update_has_moved_outlasts_the_update(stored, job_of):
    job = job_of()
    add_assets(stored, job, [([0], {}, A), ([1], {}, B)])
    set_job(stored, job, run=2, status="running")
    add_assets(stored, job, [([2], {}, A | {"kept_from": 1})])
    stored.review.mark(job, "picked", [1])
    stored.review.mark(job, "rejected", only=ImageFilter(), up_to=2)
    add_assets(stored, job, [([3], {}, B | {"kept_from": 2})])
    retire(stored, job, [1, 2])
    assert marks(stored, job) == {3: "rejected", 4: "rejected"}
    stored.review.undo(job)
    assert marks(stored, job) == {3: "picked"}


@pytest.mark.parametrize("status", ["completed", "failed"])
def test_a_copy_for_an_equal_row_keeps_its_mark_when_the_original_gets_another(stored, job_of, status):
    job = job_of(status=status)
    add_assets(stored, job, [([0], {}, A)])
    stored.review.mark(job, "picked", [1])
    set_job(stored, job, run=2)
    add_assets(stored, job, [([1], {}, A | {"kept_from": 1})])
    with stored.database.write() as connection:  # The run has kept the original too.
        connection.exec_driver_sql(f"UPDATE assets SET run = 2 WHERE job = {stored.serial(job)}")
    stored.review.mark(job, "rejected", [1])
    assert marks(stored, job) == {1: "rejected", 2: "picked"}


def test_a_request_that_comes_again_changes_nothing_whatever_has_happened_since(stored, job_of):
    job, unmarked = job_of([{}] * 2, "running"), ImageFilter(mark=("none",))
    first = stored.review.mark(job, "rejected", only=unmarked, request_id="one")
    add_assets(stored, job, [([2], {})])
    stored.review.mark(job, "none", [1])
    again = stored.review.mark(job, "rejected", only=unmarked, request_id="one")
    assert (again["change"], again["changed"], marks(stored, job)) == (first["change"], 2, {2: "rejected"})
    assert [stored.review.undo(job, request_id="two")["changed"] for _ in range(2)] == [1, 1]
    assert marks(stored, job) == {1: "rejected", 2: "rejected"}
    with pytest.raises(Conflict, match="Give each request its own"):
        stored.review.mark(job, "picked", [1], request_id="one")


def test_a_commit_whose_answer_is_lost_is_still_reported_as_the_change(stored, job_of, monkeypatch):
    job, append = job_of([{}] * 2), mark_log.append

    def unanswered(*arguments):
        if append(*arguments):
            raise exc.OperationalError(None, None, Exception("server closed the connection unexpectedly"))
        return False

    monkeypatch.setattr(mark_log, "append", unanswered)
    changes = stored.review.mark(job, "picked", [1, 2]), stored.review.undo(job)
    assert [(each["change"], each["changed"]) for each in changes] == [(1, 2), (1, 2)]


def test_a_name_that_another_image_has_taken_marks_nothing(stored, job_of):
    job = job_of()
    add_assets(stored, job, [([0], {}, A), ([1], {}, B)])
    with pytest.raises(Conflict, match=r"file=images/image-000001\.png"):
        stored.review.mark(job, "rejected", [1, SeenImage("image-000001.png", A["sha256"])])
    stored.review.mark(job, "picked", [SeenImage("image-000001.png", B["sha256"])])
    assert marks(stored, job) == {2: "picked"}


def test_a_name_with_its_key_is_found_in_any_folder_and_a_chosen_name_is_not(stored, job_of):
    assert stored.review.number_of(job_of([{}] * 2), "/home/me/Desktop/image-000001.png") == 2
    with pytest.raises(NotFound):
        stored.review.number_of(job_of([{"output_name": "0"}]), "elsewhere/0.png")


def test_a_client_whose_answers_are_lost_gets_its_change_and_undoes_no_other(served, monkeypatch):
    add_job(served.api, "answers-lost", 4)
    job, request, sent = served.client.job("answers-lost"), httpx.Client.request, []

    def unanswered(self, method, *arguments, **options):
        answer = request(self, method, *arguments, **options)
        sent.extend([method] * (method == "POST"))
        if method == "POST" and len(sent) % 2:
            raise httpx.ReadError("reset")
        return answer

    job.mark("picked", 1)
    with monkeypatch.context() as patch:
        patch.setattr(httpx.Client, "request", unanswered)
        changes = job.mark_all("rejected", marked="none"), job.undo_marks()
    assert [(each["change"], each["changed"]) for each in changes] == [(2, 3), (2, 3)]
    nothing = job.mark_all("rejected", search="no prompt has this")
    assert job.undo_marks(nothing["change"])["marks"]["picked"] == 1
    assert served.post(f"/api/jobs/{job.id}/marks/undo", {"change": None})["marks"]["picked"] == 1


def test_rows_and_files_from_before_an_update_do_not_mark_the_image_that_has_their_name_now(served, tmp_path):
    terminal, table = Terminal(tmp_path, served), tmp_path / "table.csv"
    command = ["generate", "table.csv", "--model", "procedural", "--size", 16, "--job-id", "shifted", "--out", "out"]
    table.write_text("prompt\na fox\n")
    terminal.flowq(*command)
    terminal.flowq("export", "shifted", "--out", "copy")
    (fox,) = (job := served.client.job("shifted")).images()
    table.write_text("prompt\na gull\na fox\n")
    terminal.flowq(*command, "--update")
    with pytest.raises(Conflict, match="a later run has moved"):
        job.mark("rejected", fox)
    assert "a later run has moved" in terminal.flowq("mark", "shifted", "rejected", f"copy/{fox['file']}", status=2)
    terminal.flowq("mark", "shifted", "picked", "out/images/image-000001.png")
    assert [(row["prompt"], row["mark"]) for row in job.images()] == [("a gull", None), ("a fox", "picked")]
