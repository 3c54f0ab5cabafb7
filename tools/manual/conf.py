"""Sphinx's settings. Equations become MathML, so the site needs no network."""

from importlib import metadata

from docutils import nodes
from latex2mathml.converter import convert
from pygments.lexers import TextLexer

project = "popproj"
release = metadata.version("popproj")
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["examples"]
default_role = "code"

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3

autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_custom_sections = [("Raises", "params_style")]
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries = False

html_theme = "furo"
html_title = "popproj"
html_math_renderer = "mathml"
html_show_copyright = False
html_copy_source = False
html_static_path = ["static"]
html_css_files = ["manual.css"]


def _to_mathml(latex, display):
    """The converter sets neither a tilde nor a logarithm apart from what follows it."""
    mathml = convert(latex.replace(r"\log ", r"\log\,"), display=display)
    return mathml.replace("<mi>&#x0007E;</mi>", "<mo>&#x223C;</mo>")


def _write_inline_math(writer, node):
    writer.body.append(_to_mathml(node.astext(), "inline"))
    raise nodes.SkipNode


def _write_math_block(writer, node):
    writer.body.append(f'<div class="math">{_to_mathml(node.astext(), "block")}</div>')
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (_write_inline_math, None), (_write_math_block, None))
    for language in ("csv", "output"):
        app.add_lexer(language, TextLexer)
