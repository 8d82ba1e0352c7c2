import spreg_higher

project = "spreg_higher"
author = "The spreg_higher developers"
copyright = "2026, the spreg_higher developers"
release = spreg_higher.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build", "tables"]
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
