"""Every link in the repository leads somewhere, and some link leads to every page."""

import re

from checkout import CHECKOUT, DOCS
from unit.docs.manual import Page, fault_of, files_under, pages


def links_from(path):
    return [((path.parent / to).resolve() if to else path, anchor) for to, anchor in pages()[path].links]


def test_every_link_image_and_anchor_resolves():
    broken = [
        f"{path.relative_to(CHECKOUT)} -> {target}#{anchor}: {fault}"
        for path in pages()
        for target, anchor in links_from(path)
        if (fault := fault_of(target, anchor))
    ]
    assert len(pages()) > 30 and not broken, "\n".join(broken)


def test_every_page_and_picture_of_the_manual_can_be_reached_from_its_index():
    reached, left = set(), [DOCS / "README.md"]
    while left:
        reached.add(path := left.pop())
        left += {target for target, _ in links_from(path)} - reached if path in pages() else ()
    assert [str(path.relative_to(DOCS)) for path in files_under("docs") if path not in reached] == []


def test_every_page_that_the_source_or_a_deployment_file_names_exists():
    places = ("flowq", "workers", "tools", "deploy", "examples", "benchmarks", ".ci", "docker-compose.yml", "Makefile")
    named = [
        (path, *found)
        for path in files_under(*places)
        for found in re.findall(r"(?<![\w/])(docs/[\w/-]+\.md)(?:#([\w-]+))?", path.read_text("utf-8", "replace"))
    ]
    broken = [
        f"{path.relative_to(CHECKOUT)} -> {page}#{anchor}: {fault}"
        for path, page, anchor in named
        if (fault := fault_of(CHECKOUT / page, anchor))
    ]
    assert named and not broken, "\n".join(broken)


def test_every_path_in_the_checkout_that_a_page_names_exists():
    named = {
        (str(path.relative_to(CHECKOUT)), found.rstrip("."))
        for path, page in pages().items()
        for found in re.findall(r"(?<![\w/.:-])(?:tests|deploy|benchmarks|tools)/[\w./-]*(?![\w./*{<-])", page.text)
    }
    missing = sorted(each for each in named if not ((CHECKOUT / each[1]).exists() or re.search("[A-Z]{4}", each[1])))
    assert named and missing == []


def test_every_module_that_a_page_names_by_the_end_of_its_path_exists():
    modules = [path.as_posix() for path in files_under("flowq", "workers", "tests", "tools", "benchmarks", "examples")]
    named = {
        span
        for name in ("docs/architecture.md", "docs/explanation/decisions.md")
        for span in pages()[CHECKOUT / name].code_spans
        if re.fullmatch(r"\w+/[\w/]+\.py", span)
    }
    assert named and [span for span in named if not any(module.endswith(f"/{span}") for module in modules)] == []


def test_anchors_are_githubs_and_what_only_looks_like_a_link_or_a_heading_is_none():
    page = Page(
        "# The `FLOWQ_HOME` folder, & [more](a.md#b)\n## Café's limits\n## Café's limits\n<a id=\"own\"></a>\n\n"
        "```sh\n# comment [x](no.md)\n```\n`[x](no.md)` [x](https://example.com/no.md)\n\n"
        "| a |\n|---|\n| ![x](my%20picture.png) [x][named] |\n\n[named]: #own\n"
    )
    assert page.anchors == {"the-flowq_home-folder--more", "cafés-limits", "cafés-limits-1", "own"}
    assert page.links == [("a.md", "b"), ("my picture.png", ""), ("", "own")]
