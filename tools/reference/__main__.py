"""`python -m tools.reference` writes the pages that are out of date. With `--check` it only names them."""

import argparse
import sys

from tools.reference import FOLDER, PAGES, page_text


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m tools.reference", description="Write the generated pages.")
    parser.add_argument("--check", action="store_true", help="write nothing, and exit 1 if a page is out of date")
    check_only = parser.parse_args().check
    stale = []
    for name in PAGES:
        path, text = FOLDER / f"{name}.md", page_text(name).encode()
        if path.exists() and path.read_bytes() == text:
            continue
        stale.append(f"docs/reference/{path.name}")
        if not check_only:
            path.write_bytes(text)
            print(f"Wrote {stale[-1]}.")
    if check_only and stale:
        sys.exit(f"Out of date: {', '.join(stale)}. Run `make docs`, and commit what it writes.")


if __name__ == "__main__":
    main()
