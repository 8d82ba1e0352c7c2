import shutil
from pathlib import Path

import spreg_higher

project = "spreg_higher"
author = "The spreg_higher developers"
copyright = "2026, the spreg_higher developers"
release = spreg_higher.__version__

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",  # copies MathJax into the site, so that it needs no network
]
nb_execution_mode = "off"  # the notebooks are stored with their output
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_use_param = False  # or a shared description is repeated for each of its names
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = "spreg_higher"
html_static_path = ["_static"]
html_css_files = ["tables.css"]

_DOCS = Path(__file__).parent
exclude_patterns = ["_build", "**/.ipynb_checkpoints"] + [
    f"tables/{table.name}"
    for table in _DOCS.glob("tables/*")
    if not table.name.startswith("replication_")
]
# Sphinx reads nothing outside its own folder.
shutil.copytree(_DOCS.parent / "notebooks", _DOCS / "notebooks", dirs_exist_ok=True)


def _make_page(app, name, source):
    """Let the generated tables stand outside the table of contents."""
    if name.startswith("tables/"):
        source[0] = f"---\norphan: true\n---\n\n{source[0]}"


def _skip_shared(app, what, name, member, skip, options):
    """List the members that every model has under Model alone."""
    owner = getattr(spreg_higher, app.env.current_document.autodoc_class, None)
    is_subclass = isinstance(owner, type) and spreg_higher.Model in owner.__mro__[1:]
    return True if is_subclass and hasattr(spreg_higher.Model, name) else None


def setup(app):
    app.connect("source-read", _make_page)
    app.connect("autodoc-skip-member", _skip_shared)
