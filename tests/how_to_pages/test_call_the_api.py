import json
import zipfile

from servers import free_port


def test_curl_and_python_each_start_a_job_follow_it_and_fetch_its_images(how_to):
    port = free_port()
    page = how_to("call-the-api", own_farm=True, replace={"7777": port, "flowq up": f"flowq up --port {port}"})
    page.run()
    lines = (page.folder / "events.txt").read_text().splitlines()
    events = [json.loads(line.removeprefix("data: ")) for line in lines if line.startswith("data: ")]
    assert sum(event["type"] == "generation_complete" for event in events) == 4
    assert [event["status"] for event in events if event["type"] == "job_update"][-1] == "completed"
    assert sum(name.endswith(".png") for name in zipfile.ZipFile(page.folder / "coast.zip").namelist()) == 4
    assert [line["steps"] for line in page.lines("harbours/manifest.jsonl")] == [20, 30, 30]
    assert len(list(page.folder.glob("harbours/images/*.png"))) == 3
