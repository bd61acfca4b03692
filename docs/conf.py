"""Sphinx's settings for `make docs`. The pages stay plain Markdown that reads well without it."""

import re

from pygments.lexers import TextLexer

from fddsim.version import __version__

project = "fddsim"
release = __version__
html_title = f"fddsim {release}"
html_theme = "furo"
html_show_copyright = False
extensions = ["myst_parser"]
myst_heading_anchors = 4
nitpicky = True


def _add_navigation(app, page, source):
    """The sidebar lists the pages as the tables of index.md do."""
    if page == "index":
        for title, body in re.findall(r"^## (.*)\n((?:(?!## ).*\n)*)", source[0], re.MULTILINE):
            links = re.findall(r"^\| \[(.*?)\]\(([\w/-]+)\.md\)", body, re.MULTILINE)
            entries = "".join(f"{text} <{name}>\n" for text, name in links)
            if entries:
                source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {title}\n\n{entries}```\n"


def setup(app):
    app.add_lexer("mermaid", TextLexer)  # Drawing it would need a script from the network.
    app.connect("source-read", _add_navigation)
