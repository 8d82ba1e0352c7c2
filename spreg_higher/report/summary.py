"""The layout of a summary, and of a model's view in a notebook."""

import html
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from ..errors import listing
from ..inference import impacts
from ..inference.fitted import Fitted
from ..inference.hypotheses import ChiSquareTest, j_test, joint_tests
from ..inference.instruments import first_stage
from ..operators.matrices import neighbour_counts, row_sums
from . import describe, escape, text

_MOST_LEVELS = 6  # of one factor, in a summary's impacts


@dataclass(frozen=True)
class Face:
    """What a model's class, and the user, add to a report."""

    title: str
    name_y: str
    name_ds: str
    name_w: str
    top: str
    tests: Mapping[str, ChiSquareTest]
    diagnostics: Mapping[str, ChiSquareTest] = field(default_factory=dict)
    sections: str = ""


def header(fitted: Fitted, r2: float, reduced_r2: float | None, facts: Mapping[str, object]) -> str:
    """Return the last lines of the header."""
    label = "Pseudo R-squared" if fitted.student is None else "R-squared"
    top = text.pairs({label: r2})
    if (within := describe.within_r2(fitted)) is not None:
        top = (
            top.rstrip()
            + "    (including the fixed effects)\n"
            + text.pairs({"Within R-squared": within})
        )
    if reduced_r2 is not None:
        top += text.pairs({"Spatial Pseudo R-squared": reduced_r2})
    top += text.pairs(facts)
    return top + (
        text.paragraph(f"{'Fixed effects':<20}", describe.effects(fitted))
        if within is not None
        else ""
    )


def summary(fitted: Fitted, face: Face) -> str:
    options, design, y = fitted.options, fitted.design, fitted.seen(fitted.y)
    sizes = {
        "Dependent Variable": face.name_y,
        "Number of Observations": fitted.n,
        "Mean dependent var": float(y.mean()),
        "Number of Variables": len(fitted.fit.delta),
        "S.D. dependent var": float(y.std(ddof=1)),
        "Degrees of Freedom": fitted.degrees_of_freedom,
    }
    table = fitted.table().iloc[:, :4]
    parts = [
        f"REGRESSION RESULTS\n------------------\n\nSUMMARY OF OUTPUT: {face.title}\n{text.RULE}",
        text.pairs({"Data set": face.name_ds}),
        text.pairs({"Weights matrix": face.name_w}),
        text.pairs(sizes),
        face.top,
        "\n" + _errors_line(fitted),
        text.coefficients(table, "z" if fitted.student is None else "t", options.latex),
        text.instruments(design.name_yend, instrument_names(fitted)),
        text.small_values(fitted.names, fitted.estimates, fitted.std_err),
        text.remarks(fitted.doubts, describe.remarks(fitted)),
        _weights(fitted),
        _first_stage(fitted),
        text.tests("JOINT WALD TESTS", {test.null: test for test in joint_tests(fitted)}),
        text.tests("SPECIFICATION TESTS", face.tests),
        text.tests("DIAGNOSTICS FOR SPATIAL DEPENDENCE", face.diagnostics),
        face.sections,
        *(_impacts(fitted, method) for method in options.spat_impacts),
        text.covariance(fitted.names, fitted.covariance) * options.vm,
    ]
    return "".join(parts) + "=" * 32 + " END OF REPORT " + "=" * 37


def _errors_line(fitted: Fitted) -> str:
    """Use spreg's line where it has one; it has none for a plain cross-section's default."""
    robust = fitted.spec.robust
    if robust == "white" and not fitted.spec.time_lags:
        return "White Standard Errors\n"
    if robust == "hac" and not fitted.sample.is_panel:
        return f"HAC Standard Errors; Kernel Weights: {fitted.options.name_gwk or 'unknown'}\n"
    if robust or fitted.sample.is_panel or fitted.effect_names or fitted.fit.heteroskedastic:
        return text.paragraph("Standard errors", describe.standard_errors(fitted))
    return ""


def instrument_names(fitted: Fitted) -> list[str]:
    """Name the excluded instruments of the estimator's last step."""
    prefixes, y = fitted.weights("lag").prefixes(), fitted.sample.names["y"][0]
    if fitted.spec.time_lags:
        own = [f"past {y}", *["past X b"] * bool(fitted.design.terms)]
        return [*fitted.design.name_q, *own, *(f"{p} ({name})" for p in prefixes for name in own)]
    if getattr(fitted.method, "method", "") != "best":
        return fitted.design.name_q
    filtered = "B " * bool(fitted.weights("error"))
    own = [f"{filtered}(first-stage fit of {name})" for name in fitted.sample.names["yend"]]
    has_mean = j_test(fitted) is not None  # these instruments are the only spare moments
    return own + [f"{filtered}{p} S^-1 X b" for p in prefixes] * has_mean


def _first_stage(fitted: Fitted) -> str:
    if not (fitted.spec.needs_instruments or fitted.spec.time_lags or fitted.sample.names["yend"]):
        return ""
    if (table := first_stage(fitted)) is None:
        return ""
    table = table.set_axis(["Partial R2", "Conditional F"], axis=1).rename_axis("Instrumented")
    return text.table("FIRST STAGE", table, {"Conditional F": ".1f"})


def _weights(fitted: Fitted) -> str:
    rows: dict[int, dict[str, Any]] = {}
    uses = {"lag": ("W", "lag"), "error": ("M", "error"), "moving": ("N", "MA"), "slx": ("S", "x")}
    parts = [part for part in describe.parts_in_use(fitted) if fitted.weights(part)]
    for part in parts:
        weights, (letter, use) = fitted.weights(part), uses[part]
        is_first = getattr(fitted.spec, part) == getattr(fitted.spec, parts[0])
        for matrix, name in zip(weights.matrices, weights.prefixes("W" if is_first else letter)):
            if id(matrix) in rows:
                rows[id(matrix)]["Used for"] += f", {use}"
                continue
            counts = neighbour_counts(matrix)
            sums = row_sums(matrix)[counts > 0]
            rows[id(matrix)] = {
                "Matrix": name,
                "Used for": use,
                "Neighbours": counts.mean(),
                "Density %": 100 * counts.mean() / len(fitted.sample.roster.units),
                "Islands": int((counts == 0).sum()),
                "Row sums": "-".join(dict.fromkeys(f"{s:.3g}" for s in (sums.min(), sums.max()))),
            }
    if not rows:
        return ""
    table = pd.DataFrame(list(rows.values())).set_index("Matrix")
    formats = {"Used for": "", "Neighbours": ".2f", "Density %": ".3g", "Islands": ",d"}
    return text.table("WEIGHTS MATRICES", table, formats | {"Row sums": ""})


def _impacts(fitted: Fitted, method: str) -> str:
    title = f"SPATIAL {'DURBIN' if fitted.spec.slx_lags else 'LAG'} MODEL IMPACTS\n"
    if not fitted.is_stable:
        return f"\n{title}Omitted, since rho is outside the stable region.\n"
    table = (
        impacts.simple_impacts(fitted) if method == "simple" else impacts.average_impacts(fitted)
    )
    table = table[["direct", "indirect", "total"]].rename(columns=str.title)
    title += f"Impacts computed using the '{method}' method."
    if method == "simple":
        title += "\nIts direct effect leaves out feedback; impacts() has it, with standard errors."
    terms = dict(zip(fitted.names, fitted.terms))
    many = [
        t for t, count in Counter(terms[n] for n in table.index).items() if count > _MOST_LEVELS
    ]
    x, columns = fitted.sample.values["x"], fitted.sample.names["x"]
    dummies = [n for j, n in enumerate(columns) if n in table.index and set(x[:200, j]) <= {0, 1}]
    hidden = [name for name in table.index if terms[name] in many]
    hidden += [n for n in dummies if n not in hidden] * (
        len(set(dummies) - set(hidden)) > 2 * _MOST_LEVELS
    )
    notes = [f"{len(hidden):,} dummies are left out here; impacts() has them."] * bool(hidden)
    if found := impacts.entangled(fitted):
        notes.append(f'For the whole effect of {listing(found)}, use impacts(by="variable").')
    return text.table(title, table.drop(hidden).rename_axis("Variable")) + text.remarks((), notes)


def notebook(
    fitted: Fitted, owner: str, name_y: str, own_tests: Mapping[str, ChiSquareTest]
) -> str:
    def numbers(row: pd.Series) -> pd.Series:
        is_plain = not row["std_err"] < 5e-4 and abs(row["estimate"]) < 1e6
        return row.map(("{:.4f}" if is_plain else "{:.2e}").format)

    def table(frame: pd.DataFrame) -> str:
        style = "text-align: right; font-variant-numeric: tabular-nums; padding: 0.15em 0.7em"
        page = frame.rename(escape.one_line).to_html(border=0)
        page = page.replace("<table ", '<table style="margin-bottom: 1em" ')
        return page.replace("<td>", f'<td style="{style}">').replace(
            "<th>", f'<th style="{style}">'
        )

    def line(label: str, content: str) -> str:
        return f"<p><em>{label}:</em> {html.escape(content)}</p>" * bool(content)

    heading = (
        f"{owner} ({describe.kind(fitted)}): {name_y}, n = {fitted.n:,}, "
        f"pseudo R\xb2 = {describe.pseudo_r2(fitted):.3f}"
    )
    estimates = fitted.table()
    shown = estimates.apply(numbers, axis=1).assign(
        z=estimates["z"].map("{:.2f}".format), pvalue=estimates["pvalue"].map("{:.4f}".format)
    )
    tests = {test.null: test for test in joint_tests(fitted)} | dict(own_tests)
    rows = [(f"{t.stat:.2f}", t.df, f"{t.pvalue:.4f}") for t in tests.values()]
    parts = [
        f"<p><strong>{html.escape(heading)}</strong></p>",
        table(shown),
        table(pd.DataFrame(rows, list(tests), ["statistic", "df", "pvalue"])) * bool(tests),
        line("Standard errors", describe.standard_errors(fitted)),
        line("Fixed effects", describe.effects(fitted)),
        *(line("Warning", doubt) for doubt in fitted.doubts),
        *(line("Note", note) for note in describe.remarks(fitted)),
    ]
    # Without these classes, Jupyter would read two dollar signs in names as an equation.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
