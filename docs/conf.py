"""The site: `sphinx-build -W -c docs . site`.

Its sources are the repository's own pages, so that one link works in both places.
"""

import re
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert

import jaxcg

project, release = "jaxcg", jaxcg.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["*.md", "docs/*.md", "docs/*.rst", "notebooks/*.ipynb"]
html_theme, html_title, html_show_copyright = "furo", f"jaxcg {release}", False
html_math_renderer = "mathml"  # Browsers typeset it themselves, so the site needs no network.
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
nb_execution_mode = "off"
default_role, autodoc_typehints, autodoc_member_order = "code", "none", "bysource"
napoleon_use_ivar = True


def add_contents(app: Any, page: str, source: list[str]) -> None:
    """The sidebar lists the pages in the order of the README's part on the manual."""
    if page == root_doc:
        manual = source[0].partition("## The manual")[2]
        pages = "\n".join(re.findall(r"\]\(([\w/-]+)\.(?:md|rst|ipynb)\)", manual))
        source[0] += f"\n```{{toctree}}\n:hidden:\n\n{pages}\n```\n"


def escape_bars(app: Any, kind: str, name: str, value: Any, options: Any, lines: list[str]) -> None:
    """In reStructuredText, |f| would be a substitution."""
    lines[:] = [line.replace("|", r"\|") for line in lines]


def add_index(app: Any, error: Exception | None) -> None:
    if error is None:
        redirect = f'<meta http-equiv="refresh" content="0; url={root_doc}.html">'
        Path(app.outdir, "index.html").write_text(redirect)


def typeset(writer: Any, node: nodes.Element) -> None:
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    formula = convert(node.astext(), display=display)
    writer.body.append(formula if display == "inline" else f"<p>{formula}</p>")
    raise nodes.SkipNode


def setup(app: Any) -> None:
    app.connect("source-read", add_contents)
    app.connect("autodoc-process-docstring", escape_bars)
    app.connect("build-finished", add_index)
    app.add_html_math_renderer("mathml", (typeset, None), (typeset, None))
