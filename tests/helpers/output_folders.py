"""A job that tests can edit at will, with as much of a farm as an output folder needs."""

import hashlib
import json
from datetime import UTC, datetime
from types import SimpleNamespace

from flowq.client.folder import OutputFolder
from flowq.testing.runtime import MemoryBlobs


def pixels(prompt):
    return f"a picture of {prompt}".encode(errors="replace")


class EditedJob:
    """Each row gives one image. As in an update, a row that moves or changes gets a new asset."""

    mark_changes = 0

    def __init__(self, path, *rows, blobs=None):
        self.path, self.blobs = path, blobs or MemoryBlobs()
        self.current, self.retired, self.failed = [], [], []
        self.id, self.workflow_id, self.status, self.numbered = "job", "w", "completed", 0
        self.created_at, self.progress = datetime(2026, 1, 1, tzinfo=UTC), SimpleNamespace(nodes=[])
        self.update(*rows)

    def update(self, *rows):
        """A row is a prompt, or a dict of metadata with one, in which `asset` has other fields of the asset."""
        earlier, self.current = self.current, []
        for at, row in enumerate(rows):
            metadata = {"row": at + 1, "n": 0} | ({"prompt": row} if isinstance(row, str) else row)
            fields = metadata.pop("asset", {})
            content = fields.get("content") or pixels(metadata.get("prompt"))
            asset = {"node": "image", "handle": "", "key": [at], "position": 0, "index": 0, "worker": "w"}
            asset |= {"format": "png", "width": 8, "height": 8, "metadata": metadata}
            asset |= {"sha256": self.blobs.put(content), "size": len(content)} | fields
            if not (same := [old for old in earlier[at : at + 1] if old == asset | {"number": old["number"]}]):
                self.numbered += 1
            self.current.append(same[0] if same else asset | {"number": self.numbered})
        kept = {asset["number"] for asset in self.current}
        self.retired += [old for old in earlier if old["number"] not in kept]
        return self

    def job(self, _):
        return self

    def assets(self, _, after=0, limit=1000, retired=False):
        later = (asset for asset in (self.retired if retired else self.current) if asset["number"] > after)
        return sorted(later, key=lambda asset: asset["number"])[:limit]

    def manifest(self, _):
        return iter(self.current)

    def outputs(self, _):
        return iter(())

    def failures(self, _):
        return iter(self.failed)

    def write(self, *layouts):
        """As a command that watches the job does. Returns its warnings as one text."""
        said = []
        self.folder = folder = OutputFolder(self.path, layouts or None)
        folder.open(self, self)
        while folder.copy_images(self, self.id, said.extend):
            pass
        folder.finish(self, self, said.extend)
        return "\n".join(said)

    def random_updates(self, chance, count, layouts):
        """Updates the job to random rows, and writes it in one of the layouts. Yields the prompts each time."""
        for _ in range(count):
            prompts = chance.sample("abcdef", chance.randint(0, 5))
            self.update(*(map(named, prompts) if chance.random() < 0.3 else prompts))
            self.write(*chance.choice(layouts))
            yield prompts

    def lines(self, name="manifest.jsonl"):
        return [json.loads(line) for line in (self.path / name).read_bytes().splitlines()]

    def files(self, under="images"):
        """The content of each, by its path there."""
        root = self.path / under
        return {str(path.relative_to(root)): path.read_bytes() for path in sorted(root.rglob("*")) if path.is_file()}

    def is_whole(self):
        return all(
            hashlib.sha256((self.path / line["file"]).read_bytes()).hexdigest() == line["sha256"]
            for line in self.lines()
        )


def named(name, prompt=None, **more):
    return {"prompt": prompt or name, "output_name": name, "columns": {"sku": name}} | more
