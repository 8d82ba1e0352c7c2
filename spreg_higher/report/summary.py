"""The layout of a summary, and of a model's view in a notebook."""

import html
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..errors import listing
from ..estimators.description import Wording
from ..gmm.dependence import Conley, White
from ..inference import impacts, rate_checks
from ..inference.chow import chow_tests
from ..inference.hypotheses import ChiSquareTest, joint_tests
from ..inference.parameters import ENDOGENOUS, PROCESSES
from ..inference.result import Result
from ..inference.weak_instruments import first_stage, rests_on_instruments
from ..inputs import naming
from ..operators.matrices import neighbour_counts, row_sums
from ..spreg_bridge import Report
from . import describe, escape, text
from .frame import framed

_MOST_LEVELS = 6  # of one factor, in a summary's impacts


@dataclass(frozen=True)
class Heading:
    """What a model's class, and the user, add to a report."""

    title: str
    name_y: str
    name_ds: str
    name_w: str
    top: str
    tests: Mapping[str, ChiSquareTest]
    diagnostics: Mapping[str, ChiSquareTest] = field(default_factory=dict)
    sections: str = ""
    r_squared: tuple[float, float] | None = None  # plain and adjusted, after least squares


def header(result: Result, r2: float, reduced_r2: float | None, facts: Mapping[str, object]) -> str:
    """Return the last lines of the header. After least squares, spreg writes R-squared itself."""
    within = describe.within_r2(result)
    top = text.pairs({"Pseudo R-squared": r2}) if result.student is None else ""
    if within is not None:
        top = top and top.rstrip() + "    (including the fixed effects)\n"
        top += text.pairs({"Within R-squared": within})
    if reduced_r2 is not None:
        top += text.pairs({"Spatial Pseudo R-squared": reduced_r2})
    top += text.pairs(facts)
    if (weights := result.sample.case_weights) is not None:
        span = f"from {weights.min():.4g} to {weights.max():.4g}"
        top += text.paragraph(f"{'Case weights':<20}", f"{result.sample.name_case_weights}, {span}")
    if within is not None:
        top += text.paragraph(f"{'Fixed effects':<20}", describe.effects(result))
    return top


def summary(result: Result, heading: Heading) -> str:
    options, table, y = result.options, result.table(), result.seen(result.y)
    names = list(table.index)
    instrumented, excluded = _instruments(result)
    is_short = bool(instrumented) and 0 < len(excluded) <= text.MOST_INSTRUMENTS
    robust = _spregs_errors(result)
    middle = [
        "" if is_short else text.instruments(instrumented, excluded),
        text.small_values(names, table["estimate"], table["std_err"]),
        text.remarks(result.warnings, result.notes),
    ]
    report = Report(
        title=heading.title,
        name_ds=heading.name_ds,
        name_w=heading.name_w,
        name_y=heading.name_y,
        n=result.n,
        k=len(result.solution.delta),
        df=result.degrees_of_freedom,
        mean_y=float(y.mean()),
        std_y=float(y.std(ddof=1)),
        r_squared=heading.r_squared if result.student is not None else None,
        names=names,
        table=table.to_numpy()[:, :4],
        covariance=result.covariance[np.ix_(result.listed, result.listed)],
        show_covariance=options.vm,
        robust=robust,
        name_gwk=str(options.name_gwk or "unknown"),
        instruments=(instrumented, excluded) if is_short else None,
        other_top=heading.top + ("" if robust else _errors_line(result)),
        other_mid="".join(middle),
        other_end=_sections(result, heading),
    )
    return framed(report, options.latex)


def _sections(result: Result, heading: Heading) -> str:
    moments = result.estimator.moments(_wording(result))
    parts = [
        _weights(result),
        _decay(result),
        _regimes(result),
        _first_stage(result),
        text.tests("JOINT WALD TESTS", {test.null: test for test in joint_tests(result)}),
        text.tests("SPECIFICATION TESTS", heading.tests),
        text.tests("DIAGNOSTICS FOR SPATIAL DEPENDENCE", heading.diagnostics),
        "\nMOMENTS\n" if moments else "",
        *(text.paragraph(*line) for line in moments.items()),
        heading.sections,
        *(_impacts(result, method) for method in result.options.spat_impacts),
    ]
    return "".join(parts)


def _spregs_errors(result: Result) -> str:
    """Return the kind of standard errors, if spreg has a line for it."""
    kind = result.dependence
    if isinstance(kind, White) and not result.description.unequal_variances:
        return "white"
    return "hac" if isinstance(kind, Conley) and kind.panel is None else ""


def _errors_line(result: Result) -> str:
    """As in spreg, a plain cross-section's classical errors go without saying."""
    if result.dependence.is_robust or result.sample.panel is not None or result.effects:
        return text.paragraph("Standard errors", result.dependence.label())
    return ""


def _wording(result: Result) -> Wording:
    return Wording(
        y=result.sample.names["y"][0],
        yend=result.parameters.names_of("yend"),
        lags=result.weights("lag").prefixes(),
        excluded=result.design.name_q,
        has_x=result.parameters.count("constant", "x") > 0,
        has_errors=result.parameters.count("error") > 0,
    )


def _instruments(result: Result) -> tuple[list[str], list[str]]:
    """Name what the estimator's last step instrumented, and its excluded instruments."""
    if not result.is_instrumented:
        return [], []
    excluded = result.estimator.instruments(_wording(result), result.solution)
    return result.parameters.names_of(*ENDOGENOUS), excluded


def _first_stage(result: Result) -> str:
    if not rests_on_instruments(result) or (table := first_stage(result)) is None:
        return ""
    table = table.set_axis(["Partial R2", "Conditional F"], axis=1).rename_axis("Instrumented")
    return text.table("FIRST STAGE", table, {"Conditional F": ".1f"})


def _decay(result: Result) -> str:
    curves, names = result.sample.curves, result.parameters.names_of("rate")
    rows = [
        {
            "Form": curve.decay.form,
            "Rate": curve.rate,
            "Std.Error": error,
            "Unit": "none" if curve.decay.is_power else f"1/{curve.decay.unit or 'distance'}",
            "Halved at": rate_checks.halving(curve),
        }
        for curve, error in zip(curves, result.std_err[result.parameters.places("rate")])
    ]
    formats = {"Form": "", "Unit": ""} | dict.fromkeys(("Rate", "Std.Error", "Halved at"), ".4g")
    page = text.table("DECAY WITH DISTANCE", pd.DataFrame(rows, names), formats)
    for name, own in zip(names, (curve.decay for curve in curves)):
        if own.is_power:
            start = f"{own.nearest:.4g} {own.unit}".strip()
            page += text.paragraph(name, f"halved from {start}, the usual nearest neighbour's.")
    return page


def _regimes(result: Result) -> str:
    if (regimes := result.assembly.regimes) is None:
        return ""
    rows = np.bincount(result.seen(regimes.groups.codes), minlength=len(regimes))
    columns = {"Rows": rows, "Sigma-square": describe.regime_variances(result)}
    table = pd.DataFrame(columns, pd.Index(regimes.names, name=regimes.name))
    page = text.table("REGIMES", table, {"Rows": ",d", "Sigma-square": ".6g"})
    if any(map(result.assembly.is_split, PROCESSES)):
        links = "cut" if regimes.options.cuts else "kept"
        page += f"Where rho or lambda differs by regime, the links between regimes are {links}.\n"
    return page + text.tests("REGIMES DIAGNOSTICS - CHOW TEST", chow_tests(result))


def _weights(result: Result) -> str:
    rows: dict[int, dict[str, Any]] = {}
    uses = {"lag": ("W", "lag"), "error": ("M", "error"), "moving": ("N", "MA"), "slx": ("S", "x")}
    parts = describe.roles_in_use(result)
    for part in parts:
        weights, (letter, use) = result.assembly.given(part), uses[part]
        is_first = result.assembly.argument(part) == result.assembly.argument(parts[0])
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
                "Density %": 100 * counts.mean() / len(result.sample.roster.units),
                "Islands": int((counts == 0).sum()),
                "Row sums": "-".join(dict.fromkeys(f"{s:.3g}" for s in (sums.min(), sums.max()))),
            }
    if not rows:
        return ""
    names = pd.Index([row.pop("Matrix") for row in rows.values()], name="Matrix")
    table = pd.DataFrame(list(rows.values()), names)
    formats = {"Used for": "", "Neighbours": ".2f", "Density %": ".3g", "Islands": ",d"}
    return text.table("WEIGHTS MATRICES", table, formats | {"Row sums": ""})


def _impacts(result: Result, method: str) -> str:
    title = f"SPATIAL {'DURBIN' if result.parameters.count('slx') else 'LAG'} MODEL IMPACTS\n"
    if not result.is_stable:
        return f"\n{title}Omitted, since rho is outside the stable region.\n"
    table = (
        impacts.simple_impacts(result) if method == "simple" else impacts.average_impacts(result)
    )
    table = table[["direct", "indirect", "total"]].rename(columns=str.title)
    title += f"Impacts computed using the '{method}' method."
    if result.assembly.regimes is not None:
        title += "\nEach row is the effect on a regime's units of a rise in all the units."
    if method == "simple":
        title += "\nIts direct effect leaves out feedback; impacts() has it, with standard errors."
    terms = {name: naming.term_of(name) for name in table.index}
    terms |= {row.name: row.term for row in result.parameters if row.name in terms}
    many = [term for term, count in Counter(terms.values()).items() if count > _MOST_LEVELS]
    x, columns = result.sample.values["x"], result.sample.names["x"]
    dummies = [n for j, n in enumerate(columns) if n in table.index and set(x[:200, j]) <= {0, 1}]
    hidden = [name for name in table.index if terms[name] in many]
    hidden += [n for n in dummies if n not in hidden] * (
        len(set(dummies) - set(hidden)) > 2 * _MOST_LEVELS
    )
    notes = [f"{len(hidden):,} dummies are left out here; impacts() has them."] * bool(hidden)
    if found := impacts.entangled(result):
        notes.append(f'For the whole effect of {listing(found)}, use impacts(by="variable").')
    notes += impacts.hand_made_remarks(result)
    return text.table(title, table.drop(hidden).rename_axis("Variable")) + text.remarks((), notes)


def notebook(
    result: Result, owner: str, name_y: str, own_tests: Mapping[str, ChiSquareTest]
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
        f"{owner} ({describe.kind(result)}): {name_y}, n = {result.n:,}, "
        f"pseudo R\xb2 = {describe.pseudo_r2(result):.3f}"
    )
    estimates = result.table()
    shown = estimates.apply(numbers, axis=1).assign(
        z=estimates["z"].map("{:.2f}".format), pvalue=estimates["pvalue"].map("{:.4f}".format)
    )
    tests = {test.null: test for test in joint_tests(result)} | dict(own_tests)
    if result.assembly.regimes is not None:
        tests["The regimes are alike (Chow)"] = chow_tests(result)["Global test"]
    rows = [(f"{t.stat:.2f}", t.df, f"{t.pvalue:.4f}") for t in tests.values()]
    parts = [
        f"<p><strong>{html.escape(heading)}</strong></p>",
        table(shown),
        table(pd.DataFrame(rows, list(tests), ["statistic", "df", "pvalue"])) * bool(tests),
        line("Standard errors", result.dependence.label()),
        line("Fixed effects", describe.effects(result)),
        *(line(f"Unit of {name}", unit) for name, unit in describe.rate_units(result).items()),
        *(line("Warning", warning) for warning in result.warnings),
        *(line("Note", note) for note in result.notes),
    ]
    # Without these classes, Jupyter would read two dollar signs in names as an equation.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
