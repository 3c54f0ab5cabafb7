"""Lays the Markdown pages out for Sphinx, and has it build the site."""

import re
import shutil
from pathlib import Path

from sphinx.cmd.build import build_main

from manual import ROOT
from manual.examples import BLOCK
from manual.public_names import MODULES
from manual.python_pages import write_module_page, write_python_page

_LINK = re.compile(r"\[([^\]]*)\]\(([^)#:]+)\)")


def build_site(pages: dict[Path, str], pictures: dict[str, str], out: Path) -> bool:
    """Build the site in `out`, and return whether that gave no warning.

    `pages` has each page's text by its path in the project, and `pictures` each SVG by its name.
    """
    source = out.with_name(f"{out.name}-source")
    for folder in (source, out):
        shutil.rmtree(folder, ignore_errors=True)
    shutil.copytree(ROOT / "examples", source / "examples")
    files = {path: _adapt_page(text, path) for path, text in pages.items()}
    home = files.pop(Path("README.md"))
    files[Path("index.md")] = home + _write_contents(home)
    files[Path("docs/reference/python.md")] = write_python_page(linked=True)
    files |= {Path(f"docs/reference/{name}.rst"): write_module_page(name) for name in MODULES}
    files |= {Path("docs/pictures", name): picture for name, picture in pictures.items()}
    files[Path("CITATION.cff")] = (ROOT / "CITATION.cff").read_text(encoding="utf-8")
    for path, text in files.items():
        (source / path).parent.mkdir(parents=True, exist_ok=True)
        (source / path).write_text(text, encoding="utf-8")
    options = ["--quiet", "--fail-on-warning", "--conf-dir", str(Path(__file__).parent)]
    return not build_main([*options, "-d", str(source / ".doctrees"), str(source), str(out)])


def _adapt_page(text: str, path: Path) -> str:
    """Show each file's name above its block, and unlink folders, which a site cannot show."""

    def add_caption(block: re.Match[str]) -> str:
        language, title, code = block.groups()
        return (
            f"```{{code-block}} {language}\n:caption: {title}\n\n{code}```\n" if title else block[0]
        )

    def unlink_folder(link: re.Match[str]) -> str:
        return link[1] if (ROOT / path.parent / link[2]).is_dir() else link[0]

    return _LINK.sub(unlink_folder, BLOCK.sub(add_caption, text))


def _write_contents(readme: str) -> str:
    """The site's menu, from the README's table of pages."""
    text = ""
    for part, links in re.findall(r"^\| (.+?) \| (\[.+) \|$", readme, re.M):
        entries = "".join(f"{title} <{target}>\n" for title, target in _LINK.findall(links))
        text += f"\n```{{toctree}}\n:hidden:\n:caption: {part}\n\n{entries}```\n"
    return text
