"""Starts a plugin: a small package with a working model and its tests."""

import re
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined

from popproj.components.discovery import model_names
from popproj.errors import refuse, suggestion
from popproj.tables.saving import check_no_overwrite, write_atomically
from popproj.tables.schemas import COMPONENTS

TEMPLATES = (*COMPONENTS, "subgroup_change")
"""The components for which a plugin can be started."""


def new_plugin(name: str, component: str, folder: Path) -> list[Path]:
    """Write a new plugin package in `folder`, and return its files. No file is replaced."""
    if component not in TEMPLATES:
        raise refuse("--component", f"{component!r} is not one", suggestion(component, TEMPLATES))
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9]*([-_][A-Za-z0-9]+)*", name):
        raise refuse("the name", f"{name!r} is not valid", "Use letters, digits, - and _")
    if name in model_names(component):
        raise refuse("the name", f"{component} already has a model {name!r}", "Choose another")
    words = re.split("[-_]", name)
    module = "_".join(["popproj", "model", *words]).lower()
    context = {"name": name, "component": component, "module": module}
    context["class_name"] = "".join(
        word.capitalize() for word in words
    ) + component.title().replace("_", "")
    files = {
        "pyproject.toml": folder / "pyproject.toml",
        "README.md": folder / "README.md",
        "model.py": folder / module / "__init__.py",
        "test_contract.py": folder / "tests" / "test_contract.py",
    }
    check_no_overwrite(files.values(), overwrite=False, remedy="Choose an empty folder")
    templates = Environment(
        loader=PackageLoader(__name__, ""),
        undefined=StrictUndefined,
        keep_trailing_newline=True,
        trim_blocks=True,
    )
    for template, out in files.items():
        with write_atomically(out) as path:
            path.write_text(
                templates.get_template(f"{template}.jinja").render(context), encoding="utf-8"
            )
    return list(files.values())
