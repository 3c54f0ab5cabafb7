"""Runs the manual's examples, and gives each page with what they really print and draw.

The pages run in order, in one folder. Within a page:

- A block with `title="NAME"` is saved as that file.
- An `sh` block is run. A `console` block is only shown.
- A `python` or `sql` block is run if an `output` block follows it, or if it saves a picture.
- An `output` block gets what the block before it printed.
"""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

BLOCK = re.compile(r'^```(\w+)(?: title="(.*)")?\n((?s:.*?))^```\n', re.M)
PICTURE = re.compile(r"\]\((?:docs/)?pictures/([\w.-]+)\)")
RESULTS = "projection"
"""The folder that the tutorial writes, and on which queries run."""

# How often progress is printed depends on the machine's speed.
_PROGRESS = re.compile(r"^\w+: \d+/\d+\n", re.M)
_MOST_LINES_OF_A_QUERY = 14


class ExampleError(Exception):
    """An example of the manual has failed."""


def list_blocks_to_run(page: str) -> list[tuple[re.Match[str], re.Match[str] | None]]:
    """Each block that is saved or run, with any block for its output."""
    blocks, pictures = list(BLOCK.finditer(page)), PICTURE.findall(page)
    found = []
    for block, following in zip(blocks, [*blocks[1:], None], strict=False):
        language, title, code = block.groups()
        output = following if following and following[1] == "output" else None
        if title or output or language == "sh" or any(f'"{name}"' in code for name in pictures):
            found.append((block, output))
    return found


def run_page(page: str, folder: Path) -> str:
    """Run a page's examples in `folder`, and return the page with their output."""
    parts, position = [], 0
    for block, output in list_blocks_to_run(page):
        language, title, code = block.groups()
        if title:
            (folder / title).write_text(code, encoding="utf-8")
        elif output:
            parts += [page[position : output.start(3)], _run_block(language, code, folder)]
            position = output.end(3)
        else:
            _run_block(language, code, folder)
    return "".join([*parts, page[position:]])


def _run_block(language: str, code: str, folder: Path) -> str:
    command = {
        "sh": code,
        "python": f"python -c {shlex.quote(code)}",
        "sql": f"popproj sql {RESULTS} {shlex.quote(code)}",
    }[language]
    settings = {"COLUMNS": "100", "NO_COLOR": "1", "PYTHONUNBUFFERED": "1", "PYTHONUTF8": "1"}
    settings["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    done = subprocess.run(
        ["sh", "-ec", command],
        cwd=folder,
        env=os.environ | settings,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        check=False,
    )
    if done.returncode:
        raise ExampleError(f"This example failed:\n{code}\n{done.stdout}")
    text = _PROGRESS.sub("", done.stdout).replace(str(folder.resolve()), "/work-folder")
    lines = [line.rstrip() for line in text.strip("\n").splitlines()]
    if language == "sql":
        # The run's caveats come with every answer, and the tutorial has shown them.
        lines = [line for line in lines if not line.startswith("Warning: ")]
        if len(lines) > _MOST_LINES_OF_A_QUERY:
            lines[5:-2] = [" ..."]
    return "".join(f"{line}\n" for line in lines)
