"""What the tests of tests/browser share beside their fixtures."""

FULL, READ = "the-full-token", "the-read-token"


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)
