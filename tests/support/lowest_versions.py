"""Prints each dependency pinned to its lower bound, for `make test-lowest`."""

import re
import tomllib
from pathlib import Path

_PYPROJECT = Path(__file__).parents[2] / "pyproject.toml"


def requirements():
    """What a user installs: the dependencies, and the extra `dask`."""
    project = tomllib.loads(_PYPROJECT.read_text(encoding="utf-8"))["project"]
    return project["dependencies"] + project["optional-dependencies"]["dask"]


def lower_bounds():
    matches = (re.match(r"([\w-]+).*?>=([\w.]+)", requirement) for requirement in requirements())
    return dict(match.groups() for match in matches if match)


if __name__ == "__main__":
    for name, bound in lower_bounds().items():
        print(f"{name}=={bound}")
