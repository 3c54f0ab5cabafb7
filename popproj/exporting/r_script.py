"""Writes `run.R`, the script that runs an export in the other system."""

import textwrap
from collections.abc import Iterable
from pathlib import Path

# `local` leaves the user's variables alone. Rscript writes a space in its argument as ~+~, and
# source(chdir = TRUE) has already moved to the folder.
_FRAME = """\
projection <- local({{
  # The files are beside this script, whether source() or Rscript runs it.
  arguments <- gsub("~+~", " ", commandArgs(), fixed = TRUE)
  script <- c(
    unlist(lapply(rev(sys.frames()), function(frame) Filter(is.character, list(frame$ofile)))),
    sub("^--file=", "", arguments[startsWith(arguments, "--file=")]), "run.R"
  )[1]
  folder <- if (file.exists(file.path(dirname(script), "run.R"))) dirname(script) else "."
  path <- function(file) file.path(folder, file)

{call}}})
"""


def write_script(path: Path, call: str, notes: Iterable[str]) -> None:
    """Write a script that leaves the value of `call` in `projection`, headed by `notes`.

    `call` finds its files by the R function `path`.
    """
    comments = "".join(f"# {line}\n" for note in notes for line in textwrap.wrap(note, 98))
    path.write_text(comments + _FRAME.format(call=textwrap.indent(call, "  ")), encoding="utf-8")
