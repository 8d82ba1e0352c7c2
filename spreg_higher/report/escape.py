"""Keeping names as text in LaTeX and Markdown."""

import re

_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # at the start of a row these two would be read as part of the line break
    "*": "{*}",
    **{character: "\\" + character for character in "&%$#_{}"},
}


def latex(text: str, leave: str = "") -> str:
    return "".join(c if c in leave else _LATEX.get(c, c) for c in text)


def markdown(text: str) -> str:
    text = re.sub(r"([\\`*_|\[\]$~])", r"\\\1", text)
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
