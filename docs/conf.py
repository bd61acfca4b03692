"""Sphinx's settings for `make docs`. The pages stay plain Markdown that reads well without it."""

import json
import re
from pathlib import Path

from docutils import nodes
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
html_static_path = ["_static"]

KEYS_TITLE = "Scenario keys"
"""The page that a search for a word of a key finds first."""
LEADING = {r"\bNR\b.* codebooks": ["eType II", "enhanced Type II", "Type II", "Type I", "etype2"]}
"""By a pattern of a page's title: the searches that it leads, whatever other pages say."""


def _add_navigation(app, page, source):
    """The sidebar lists the pages as the tables of index.md do."""
    if page == "index":
        for title, body in re.findall(r"^## (.*)\n((?:(?!## ).*\n)*)", source[0], re.MULTILINE):
            links = re.findall(r"^\| \[(.*?)\]\(([\w/-]+)\.md\)", body, re.MULTILINE)
            entries = "".join(f"{text} <{name}>\n" for text, name in links)
            if entries:
                source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {title}\n\n{entries}```\n"


def _finish_page(app, page, template, context, tree):
    if page == "search":
        app.add_js_file("pages.js")
        app.add_js_file("ranking.js")
    if "body" in context:
        context["body"] = _with_whole_intervals(_with_linked_figures(context["body"]))


def _with_linked_figures(body):
    """Each figure links to its file, which the browser shows at full size."""
    image = r'(<a [^>]*>\s*)?<img [^>]*src="([^"]+)"[^>]*>'
    link = r'<a href="\2" title="Open at full size">\g<0></a>'
    return re.sub(image, lambda found: found[0] if found[1] else found.expand(link), body)


def _with_whole_intervals(body):
    """Outside code, a line does not break on either side of a ±."""
    space = r"(?s)(<pre\b.*?</pre>|<code\b.*?</code>)|(?<=[\d%])\s+(?=±)|(?<=±)\s+"
    return re.sub(space, lambda found: found[1] or "\N{NO-BREAK SPACE}", body)


def _write_pages_for_search(app, error):
    """Write what ranking.js needs of each page, as plain words with a | between passages."""
    if error or app.builder.format != "html":
        return

    def plain(texts):
        return "|".join(re.sub(r"[\W_]+", " ", text.lower()).strip() for text in texts)

    pages = {}
    for name in sorted(app.env.found_docs):
        tree = app.env.get_doctree(name)
        title, *headings = [node.astext() for node in tree.findall(nodes.title)] or [""]
        # A table that lists a scheme in every row is not thereby about it.
        prose = [n for n in tree.findall(nodes.paragraph) if not isinstance(n.parent, nodes.entry)]
        pinned = [
            one for pattern in LEADING if re.search(pattern, title) for one in LEADING[pattern]
        ]
        keys = []
        for section in tree.findall(nodes.section) if title == KEYS_TITLE else []:
            own = [row[0].astext() for body in section.findall(nodes.tbody) for row in body]
            keys, pinned = keys + own, pinned + [f"{section[0].astext()}.{key}" for key in own]
        pages[name] = {
            "pinned": plain(pinned),
            "keys": plain(keys),
            "title": plain([title]),
            "headings": plain(headings),
            "prose": plain(node.astext() for node in prose),
        }
    Path(app.outdir, "_static", "pages.js").write_text(f"const PAGES = {json.dumps(pages)};\n")


def setup(app):
    app.add_lexer("mermaid", TextLexer)  # Drawing it would need a script from the network.
    app.connect("source-read", _add_navigation)
    app.connect("html-page-context", _finish_page)
    app.connect("build-finished", _write_pages_for_search)
