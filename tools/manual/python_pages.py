"""Generates the reference of the public Python names, from their docstrings."""

import inspect
import textwrap
from importlib import import_module

from sphinx.ext.napoleon import NumpyDocstring

import popproj
from manual.public_names import MODULES, docstring_of, is_constant, list_members, list_public_names

_OPENING = """# Python

These are all the public names. The page is generated from their docstrings, which give each \
one's parameters, its result and an example. Read them on the site that `make docs` builds, or in \
Python, as with `help(popproj.run)`. The examples use the folder that `popproj demo` writes.
"""


def write_python_page(*, linked: bool = False) -> str:
    """List every name with its docstring's first line. On the site, the names are `linked`."""
    text = _OPENING
    for module in MODULES:
        summary = inspect.getdoc(import_module(module)).partition("\n")[0]
        text += f"\n## {module}\n\n{summary}\n\n| Name | What it is or does |\n| --- | --- |\n"
        for name, value in list_public_names(module).items():
            label = f"{{py:obj}}`~{name}`" if linked else f"`{name.rpartition('.')[2]}`"
            first_line = " ".join(docstring_of(name, value).partition("\n\n")[0].split())
            text += f"| {label} | {first_line} |\n"
    if linked:
        text += "\n```{toctree}\n:hidden:\n\n" + "".join(f"{name}\n" for name in MODULES) + "```\n"
    return text


def write_module_page(module: str) -> str:
    """A module's whole reference, in reStructuredText for Sphinx's autodoc."""
    text = f"{module}\n{'=' * len(module)}\n\n.. automodule:: {module}\n"
    for name, value in list_public_names(module).items():
        short = name.rpartition(".")[2]
        text += f"\n{short}\n{'-' * len(short)}\n\n"
        if is_constant(value):
            body = textwrap.indent(str(NumpyDocstring(docstring_of(name, value))), "   ")
            text += f".. py:data:: {short}\n\n{body}\n"
        elif module != "popproj" and value is getattr(popproj, short, None):
            text += f".. py:data:: {short}\n\n   The same as :py:obj:`popproj.{short}`.\n"
        elif inspect.isclass(value):
            # Of a class that is exported under another name, autodoc would say only "alias of".
            value.__name__ = short
            text += f".. autoclass:: {short}\n"
            for member, kind in list_members(value).items():
                directive = "automethod" if callable(kind) else "autoproperty"
                text += f"\n   .. {directive}:: {member}\n"
        else:
            text += f".. autofunction:: {short}\n"
    return text
