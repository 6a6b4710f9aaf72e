"""Sphinx's settings. `make docs` builds the site, and needs no network."""

from collections.abc import Iterator

import click

import sparseap
from sparseap.cli.commands import sparseap_group

project = "sparseap"
release = sparseap.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]

# Pages link to headings as they do on GitHub, so they can be read there too.
myst_heading_anchors = 3
smartquotes = False  # It would turn the -- of an option into a dash.

# In a docstring, `name` is a link if something has that name, and else plain code.
default_role = "py:obj"
autodoc_typehints = "none"
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"sparseap {release}"
html_show_copyright = False

HELP_MARK = "<!-- The site has the help of every command here. -->"


def help_sections(context: click.Context) -> Iterator[str]:
    """Markdown for a command, and for those below it."""
    yield f"### {context.command_path}\n\n```text\n{context.get_help()}\n```\n"
    for name, command in getattr(context.command, "commands", {}).items():
        yield from help_sections(click.Context(command, context, name))


def insert_help(app: object, page: str, source: list[str]) -> None:
    if HELP_MARK in source[0]:
        settings = sparseap_group.context_settings | {"terminal_width": 84}
        context = click.Context(sparseap_group, info_name="sparseap", **settings)
        source[0] = source[0].replace(HELP_MARK, "\n".join(help_sections(context)))


def setup(app) -> None:
    app.connect("source-read", insert_help)
