"""Formulas such as ``y ~ x + C(kind) + [police ~ elect] | area``.

formulaic parses the text once, and codes the factors. What it found is kept in a ``Recipe``,
which answers every later question.
"""
