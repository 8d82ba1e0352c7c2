"""Keeping names as text in LaTeX and Markdown."""

import re
import unicodedata

_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': "''",
    "[": "{[}",  # at the start of a row these two would be read as part of the line break
    "*": "{*}",
    **{character: "\\" + character for character in "&%$#_{}"},
}
_SYMBOLS = {
    "MULTIPLICATION SIGN": r"\times",
    "MINUS SIGN": "-",
    "PLUS-MINUS SIGN": r"\pm",
    "LESS-THAN OR EQUAL TO": r"\leq",
    "GREATER-THAN OR EQUAL TO": r"\geq",
    "NOT EQUAL TO": r"\neq",
    "ALMOST EQUAL TO": r"\approx",
    "INCREMENT": r"\Delta",
    "MICRO SIGN": r"\mu",
    "OHM SIGN": r"\Omega",
    "SQUARE ROOT": r"\surd",
    "N-ARY SUMMATION": r"\Sigma",
    "PARTIAL DIFFERENTIAL": r"\partial",
    "INFINITY": r"\infty",
    "RIGHTWARDS ARROW": r"\to",
    "DAGGER": r"\dagger",
    "GREEK SMALL LETTER FINAL SIGMA": r"\varsigma",
    "GREEK SMALL LETTER OMICRON": "o",
}
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi omicron pi rho "
    "sigma tau upsilon phi chi psi omega"
)
_CAPITALS = dict(zip(_GREEK.split(), "AB..EZH.IK.MN.O.P.T..X.."))  # a dot where LaTeX has a command
# What pdflatex sets in its default encoding, beside letters with these accents.
_KNOWN = (
    "\xa1\xa3\xa7\xa9\xb0\xb7\xbf\xc6\xd8\xdf\xe6\xf8\u0131\u0141\u0142\u0152\u0153"
    "\u2013\u2014\u2018\u2019\u201c\u201d\u2030\u20ac\xa5\xa2\xae\xb6\xf7\xbc\xbd\xbe\u2026\u2122"
)
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327", "`'^~=u.\"rHvc")
)


def one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]+", " ", str(text))


def _character(c: str) -> str:
    if c.isascii() or c in _KNOWN:
        return _LATEX.get(c, c)
    name = unicodedata.name(c, "")
    if name in _SYMBOLS:
        return f"${_SYMBOLS[name]}$"
    letter = name.split()[-1].lower().replace("lamda", "lambda") if name else ""
    if name.startswith("GREEK") and len(name.split()) == 4 and letter in _CAPITALS:
        if "SMALL" in name:
            return f"$\\{letter}$"
        return _CAPITALS[letter].replace(".", f"$\\{letter.title()}$")
    base, *marks = list(unicodedata.normalize("NFKD", c))
    if name.startswith(("SUPERSCRIPT", "SUBSCRIPT")) or "SUBSCRIPT SMALL" in name:
        return f"${'_' if 'SUBSCRIPT' in name else '^'}{{\\mbox{{\\scriptsize {latex(base)}}}}}$"
    if base.isascii() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    if base != c and (base.isascii() or unicodedata.name(base, "").startswith("GREEK")):
        return latex(base + "".join(m for m in marks if not unicodedata.combining(m)))
    return c  # other scripts need XeLaTeX or LuaLaTeX


def latex(text: str) -> str:
    text = "".join(map(_character, unicodedata.normalize("NFC", one_line(text))))
    return re.sub(r"([-!?])(?=`)|(-)(?=-)", r"\g<0>{}", text)  # these pairs would become one sign


def markdown(text: str) -> str:
    text = re.sub(r"([\\`*_|\[\]$~])", r"\\\1", one_line(text))
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
