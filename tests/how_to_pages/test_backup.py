import shutil
from hashlib import sha256

import psycopg

from servers import wait_for

GENERATE = ["generate", "--prompt", "a heron", "--model", "procedural", "--size", "32x32", "--seeds", 2, "--workers", 1]


def make_a_job(page):
    page.flowq(*GENERATE, "--job-id", "kept", "--out", "before")
    wait_for(lambda: not page.processes(), what="the embedded farm's end")


def exported(page, out):
    page.flowq("export", "kept", "--out", out)
    return {file.name: file.read_bytes() for file in (page.folder / out / "images").iterdir()}


def test_a_farm_on_sqlite_is_restored_with_its_jobs_and_images(how_to):
    page = how_to("backup", own_farm=True)
    make_a_job(page)
    before = exported(page, "before")

    page.run(until="mkdir backup")
    shutil.rmtree(page.folder / ".flowq")
    *_, doctor = page.run(until="--sole-database")
    assert "so `flowq prune` removes any blob that this database does not need" in doctor.err

    assert len(before) == 2 and exported(page, "after") == before
    images = [
        page.folder / ".flowq/blobs" / sha[:2] / sha for sha in (sha256(each).hexdigest() for each in before.values())
    ]
    assert all(image.exists() for image in images)
    page.flowq("prune", "kept")
    assert not any(image.exists() for image in images)


def test_a_dump_of_postgresql_brings_back_a_job_that_was_removed(how_to, postgres):
    url = postgres.new_database()
    name = url.rpartition("/")[2]
    server = {"PGHOST": "127.0.0.1", "PGPORT": str(postgres.port), "PGUSER": "flowq", "FLOWQ_DATABASE_URL": url}
    commands = {
        "pg_dump": postgres._programs / "pg_dump",
        "pg_restore": postgres._programs / "pg_restore",
        "flowq.dump flowq": f"flowq.dump {name}",
        "--dbname flowq": f"--dbname {name}",
    }
    page = how_to("backup", replace=commands, env=server, own_farm=True)
    page.left = [block for block in page.left if "flowq.dump" in block.text]
    make_a_job(page)
    before = exported(page, "before")
    (page.folder / "backup").mkdir()

    page.run(until="pg_dump")
    with psycopg.connect(url) as connection:
        connection.execute("TRUNCATE flowq.jobs CASCADE")
    page.flowq("status", "kept", status=2)
    page.run()

    assert len(before) == 2 and exported(page, "after") == before
