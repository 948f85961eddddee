"""The table of stored formats in docs/architecture.md."""

import re

from checkout import DOCS
from flowq.client.writing import record
from flowq.farm.review import index
from flowq.protocol.identity import HASH_VERSION
from flowq.protocol.tasks import PROTOCOL
from flowq.store.database import REVISIONS


def test_the_page_gives_each_stored_format_the_version_that_the_code_has():
    page = (DOCS / "architecture.md").read_text(encoding="utf-8")
    listed = {where: version for version, where in re.findall(r"^\|[^|]+\| `(\d+)` \| `(\S+)` \|$", page, re.MULTILINE)}
    assert listed == {
        "store/migrations": REVISIONS[-1],
        "protocol/tasks.py": str(PROTOCOL),
        "protocol/identity.py": str(HASH_VERSION),
        "farm/review/index.py": str(index._EDITION),
        "client/writing/record.py": str(record._VERSION),
    }
