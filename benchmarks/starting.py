"""From nothing to the first image in a new folder, beside starting Valkey and a Celery worker and running one task."""

import statistics
import tempfile
import time

import bench_celery
import rig

from farms import Shell
from servers import Valkey, wait_for

ROUNDS = 5


def first_image():
    with tempfile.TemporaryDirectory(prefix="flowq-bench-") as folder:
        shell = Shell(folder)
        (shell.folder / "one.txt").write_text("a lighthouse\n")
        began = time.perf_counter()
        process = shell.start(
            "generate", "one.txt", "--model", "procedural", "--size", "64x64", "--workers", 1, "--out", "out"
        )
        wait_for(lambda: any(shell.folder.glob("out/images/*.png")), what=shell.logs)
        seconds = time.perf_counter() - began
        assert process.wait() == 0
        return seconds


def first_task(*options):
    began, valkey = time.time(), Valkey()
    try:
        with bench_celery.worker(valkey.url, 1, *options):
            return bench_celery.client(valkey.url, "import time\nleft.delay(1).get()\nprint(time.time())") - began
    finally:
        valkey.stop()


def heavy_imports_of_help():
    with tempfile.TemporaryDirectory(prefix="flowq-bench-") as folder:
        imported = Shell(folder).flowq("--help", env={"PYTHONPROFILEIMPORTTIME": "1"}).stderr
    return sorted({line.rpartition("|")[2].strip() for line in imported.splitlines()} & {"celery", "sqlalchemy"})


def measure():
    ours = statistics.median(first_image() for _ in range(ROUNDS))
    bare = statistics.median(first_task() for _ in range(ROUNDS))
    tuned = statistics.median(first_task("--without-mingle", "--without-gossip") for _ in range(ROUNDS))
    heavy = heavy_imports_of_help()
    return [
        rig.row(
            "Embedded start to first image",
            f"{ours:.2f} s",
            f"`celery worker` {bare:.2f} s",
            f"{ours / bare:.2f}",
            "at most 2",
            ours <= 2 * bare,
        ),
        rig.row(
            "The same", f"{ours:.2f} s", f"without mingle and gossip {tuned:.2f} s", f"{ours / tuned:.2f}", "", None
        ),
        rig.row(
            "`flowq --help` imports", ", ".join(heavy) or "neither", "", "", "neither Celery nor SQLAlchemy", not heavy
        ),
    ]


if __name__ == "__main__":
    rig.show(measure())
