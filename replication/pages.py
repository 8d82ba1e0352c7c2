"""Measured figures stand in the pages themselves, so that they show in the repository too."""


def replace_section(page, name, text):
    """Return a page with new text between its marks ``<!-- name -->`` and ``<!-- end -->``."""
    before, rest = page.split(mark := f"<!-- {name} -->\n")
    return f"{before}{mark}\n{text}\n{rest[rest.index('<!-- end -->') :]}"
