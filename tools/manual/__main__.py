"""python -m manual [--update]: runs the manual's examples, and builds the site in build/site.

The site always has fresh outputs and pictures. The Markdown pages hold a copy, so that they can be
read alone. The build fails if that copy is out of date, and --update rewrites it.
"""

import argparse
import sys
import tempfile
from pathlib import Path

from manual import ROOT
from manual.commands_page import write_commands_page
from manual.examples import PICTURE, ExampleError, run_page
from manual.python_pages import write_python_page
from manual.settings_page import write_settings_page
from manual.site import build_site
from manual.staleness import outputs_agree, pictures_agree

_TUTORIAL = Path("docs/tutorial.md")
_GENERATED = {
    Path("docs/reference/commands.md"): write_commands_page,
    Path("docs/reference/python.md"): write_python_page,
    Path("docs/reference/settings.md"): write_settings_page,
}


def _read(path: Path) -> str:
    return (ROOT / path).read_text(encoding="utf-8") if (ROOT / path).exists() else ""


def _run_examples() -> tuple[dict[Path, str], dict[str, str]]:
    """The written pages with their examples' output, and the pictures that they show."""
    others = sorted(path.relative_to(ROOT) for path in (ROOT / "docs").glob("*.md"))
    pages = {path: _read(path) for path in (_TUTORIAL, *others)}
    with tempfile.TemporaryDirectory() as name:
        for path, text in pages.items():
            if "```output" in text or PICTURE.search(text):
                print(f"Running the examples of {path}", flush=True)
                pages[path] = run_page(text, Path(name))
        pages |= {Path(path.name): _read(path) for path in ROOT.glob("*.md")}
        shown = {picture for text in pages.values() for picture in PICTURE.findall(text)}
        return pages, {each: Path(name, each).read_text(encoding="utf-8") for each in shown}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--update", action="store_true", help="Rewrite the pages' own copies.")
    should_update = parser.parse_args().update
    try:
        pages, pictures = _run_examples()
    except ExampleError as error:
        sys.exit(str(error))
    generated = {path: write() for path, write in _GENERATED.items()}
    drawn = {Path("docs/pictures", name): picture for name, picture in pictures.items()}
    if should_update:
        for path, text in (pages | generated | drawn).items():
            (ROOT / path).parent.mkdir(exist_ok=True)
            (ROOT / path).write_text(text, encoding="utf-8")
    stale = [path for path, text in pages.items() if not outputs_agree(_read(path), text)]
    stale += [path for path, text in generated.items() if text != _read(path)]
    stale += [path for path, text in drawn.items() if not pictures_agree(_read(path), text)]
    if not build_site(pages | generated, pictures, ROOT / "build" / "site"):
        sys.exit("Sphinx gave warnings, which are above.")
    print("The manual is build/site/index.html")
    if stale:
        sys.exit(f"These are out of date: {', '.join(map(str, stale))}. Run `make docs-update`.")


if __name__ == "__main__":
    main()
