import pytest

from how_to import Page, path_of


@pytest.fixture
def how_to(request, tmp_path):
    """Opens a page by name, on the `served` farm.

    With `remote` that farm is reached over HTTP. With `own_farm` the commands start their own, as on a laptop.
    """
    pages = []

    def open_page(name, *, replace=None, env=None, remote=False, own_farm=False):
        farm = {}
        if not own_farm:
            served = request.getfixturevalue("served")
            farm = served.remote if remote else {name: served.env[name] for name in ("FLOWQ_HOME", "FLOWQ_REDIS_URL")}
        markdown = path_of(name).read_text(encoding="utf-8")
        pages.append(Page(markdown, tmp_path / f"reader {len(pages)}", replace, **farm | (env or {})))
        return pages[-1]

    yield open_page
    for page in pages:
        page.close()
