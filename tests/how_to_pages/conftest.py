import pytest

from how_to import PAGES, Page


@pytest.fixture
def how_to(request, tmp_path):
    """Opens a page by name, on the farm that all pages share, so each needs job ids of its own.

    With `remote` that farm is reached over HTTP. With `own_farm` the commands start their own, as on a laptop.
    """
    pages = []

    def open_page(name, *, replace=None, env=None, remote=False, own_farm=False):
        farm = {}
        if not own_farm:
            served = request.getfixturevalue("served")
            farm = served.remote if remote else {name: served.env[name] for name in ("FLOWQ_HOME", "FLOWQ_REDIS_URL")}
        markdown = (PAGES / f"{name}.md").read_text(encoding="utf-8")
        pages.append(Page(markdown, tmp_path / f"reader {len(pages)}", replace, **farm | (env or {})))
        return pages[-1]

    yield open_page
    for page in pages:
        page.close()
