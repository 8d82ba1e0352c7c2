"""From the stored results to the tables in the docs."""

from pathlib import Path

import numpy as np
import pandas as pd

from .designs import STUDIES
from .pages import replace_section

HERE = Path(__file__).parent
RESULTS = HERE / "results"
DOCS = HERE.parent / "docs"
PAPERS = {
    "cross_section": "Badinger-Egger, cross-section",
    "panel": "Badinger-Egger, panel",
    "best": "Lee",
    "pooled": "Moscone-Tosetti",
    "hierarchical": "Ye et al.",
}


def published():
    return pd.read_csv(HERE / "published.csv")


def compared():
    """Return our figures beside the papers', whose columns end in ``_paper``."""
    ours = pd.concat(pd.read_csv(RESULTS / f"{study}.csv") for study in STUDIES)
    keys = ["study", "table", "cell", "estimator", "parameter"]
    both = published().merge(ours, on=keys, suffixes=("_paper", ""), validate="one_to_one")

    # The panel paper's Tables 3 and 4 repeat lambda_2 in the rows for lambda_3.
    is_third = (both.study == "panel") & (both.parameter == "lambda_3")
    for table, n in ((3, 250), (4, 500)):
        rows = is_third & (both.table == table)
        both.loc[rows, "rmse_paper"] = (
            both.rmse_paper[is_third & (both.table == 2)].to_numpy() * (100 / n) ** 0.5
        )
        both.loc[rows, "bias_paper"] = np.nan
    return both.assign(ratio=both.rmse / both.rmse_paper)


def markdown(rows):
    head = list(rows[0])
    lines = [head, ["---"] * len(head), *(row.values() for row in rows)]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def number(value, digits=4):
    return "" if pd.isna(value) else f"{value:.{digits}f}"


def overview(both):
    return markdown(
        [
            {
                "Paper": PAPERS[study],
                "Table": table,
                "RMSEs": rows.ratio.count(),
                "Mean of ours / paper's": number(rows.ratio.mean(), 3),
                "More than 10% worse": (rows.ratio > 1.1).sum(),
                "Of those, beyond two simulation errors": (
                    rows.rmse - 2 * rows.rmse_se > 1.1 * rows.rmse_paper
                ).sum(),
                "Draws a cell": f"{(rows.draws + rows.failed).min():,}",
                "Failed draws": rows.drop_duplicates(["cell", "estimator"]).failed.sum(),
            }
            for (study, table), rows in both.groupby(["study", "table"], sort=False)
        ]
    )


def figures(rows):
    """Average over cells. Their draws are independent, so the errors add in squares."""
    shown = {
        "Bias, paper": number(rows.bias_paper.mean()),
        "Bias, ours": number(rows.bias.mean()),
        "RMSE, paper": number(rows.rmse_paper.mean()),
        "RMSE, ours": number(rows.rmse.mean()),
        "±": number(np.sqrt((rows.rmse_se**2).sum(min_count=1)) / len(rows)),
        "Ratio": number(rows.rmse.mean() / rows.rmse_paper.mean(), 2),
    }
    if rows.study.iloc[0] in ("cross_section", "pooled"):
        shown["Size, paper"] = number(rows.size_paper.mean(), 3)
        shown["Size, ours"] = number(rows["size"].mean(), 3)
    return shown


def detail(rows):
    """Averages in view, and every cell folded away beneath them."""
    by = ["table", "estimator", "parameter"]
    text = markdown(
        [dict(zip(map(str.title, by), key)) | figures(g) for key, g in rows.groupby(by, sort=False)]
    )
    by = ["cell", "estimator", "parameter"]
    for table, cells in rows.groupby("table"):
        groups = cells.groupby(by, sort=False)
        body = markdown([dict(zip(map(str.title, by), key)) | figures(g) for key, g in groups])
        text += f"\n<details><summary>Table {table}, cell by cell</summary>\n\n{body}\n</details>\n"
    return text


FAMILIES = {
    "beta": r"CONSTANT|x\d",
    "rho": r"W\d?_y",
    "lambda, theta": "(lambda|theta).*",
    "phi, eta": ".*L1_y",
    "variances": "sigma2.*",
}


def own_results():
    """Return the results of our own studies, each with the name of its table."""
    applied = pd.read_csv(RESULTS / "applied.csv")
    applied[["table", "cell"]] = applied.cell.str.split(": ", n=1, expand=True)
    plain = pd.read_csv(RESULTS / "coverage.csv")
    is_test = plain.cell.isin(plain.cell[plain.truth.isna()])
    return pd.concat((plain.assign(table=np.where(is_test, "tests", "coverage")), applied))


def span(shares):
    ends = shares.agg(["min", "max"]).dropna()
    return "-".join(dict.fromkeys(f"{100 * share:.1f}" for share in ends))


def coverage(results, rmse=None):
    """Return each study's coverage for each kind of parameter, and the ``rmse`` of one kind."""
    results = results[results.truth.notna()]
    families = {n: p for n, p in FAMILIES.items() if results.parameter.str.fullmatch(p).any()}

    def line(cell, rows):
        def of(pattern):
            return rows[rows.parameter.str.fullmatch(pattern)]

        cells = {"Study": cell, "Draws": f"{rows.draws.iloc[0] + rows.failed.iloc[0]:,}"}
        cells |= {name: span(of(pattern).coverage) for name, pattern in families.items()}
        if rmse:
            cells[f"RMSE of {rmse[0]}"] = number(of(rmse[1]).rmse.mean(), 3)
        return cells | {
            "Largest bias / RMSE": number((rows.bias / rows.rmse).abs().max(), 2),
            "Failed": rows.failed.iloc[0],
        }

    return markdown([line(*study) for study in results.groupby("cell", sort=False)])


def sizes(results):
    return markdown(
        [
            {"Study": r.cell, "Event": r.parameter, "Draws": f"{r.draws:,}"}
            | {"%": f"{100 * r.size:.1f}"}
            for r in results[results.truth.isna()].itertuples()
        ]
    )


def weak(results):
    """Set best GMM beside two-stage least squares, a design to each row."""
    results = results[results.truth.notna()]
    results[["design", "model"]] = results.cell.str.rsplit(", ", n=1, expand=True)
    lines = []
    for design, both in results.groupby("design", sort=False):
        line = {"Design": design}
        for name, (_, rows) in zip(("2SLS", "best GMM"), both.groupby("model", sort=False)):
            spatial = rows[rows.parameter.str.match("W|lambda")]
            line[f"RMSE, {name}"] = number(spatial.rmse.mean(), 3)
            line[f"Coverage, {name}"] = span(rows.coverage)
        lines.append(line)
    return markdown(lines)


def _quiet(row):
    """The coverage of the fits that gave no warning, where they are most, and the warned share."""
    if row.warned >= 50:
        return f"({row.warned:.0f})"
    return f"{span(pd.Series([row.least, row.most]) / 100)} ({row.warned:.1f})"


def irregular():
    results = pd.read_csv(RESULTS / "irregular.csv")
    return markdown(
        [
            {"Class": model, "Time effects": has_time}
            | {row.map: _quiet(row) + "*" * (row.draws > 500) for row in rows.itertuples()}
            for (model, has_time), rows in results.groupby(["model", "time_effects"], sort=False)
        ]
    )


def strength():
    results, lines = pd.read_csv(RESULTS / "strength.csv"), []
    for (errors, count), rows in results.groupby(["errors", "instruments"], sort=False):
        quiet = rows[rows.warned < 50]
        lines.append(
            {
                "Errors": errors,
                "Instruments": count,
                "Median F": f"{rows.f.min():.0f} to {rows.f.max():.0f}",
                "Most fits warn at F up to": f"{rows.f[rows.warned >= 50].max():.0f}",
                "Coverage of quiet fits above that": span(quiet.least / 100),
            }
        )
    return markdown(lines)


def pages():
    """Return the text of each page that holds results."""
    both, own = compared(), own_results()
    texts = {
        DOCS / "tables" / f"replication_{study}.md": f"# {PAPERS[study]}: the tables\n\n"
        f"The [replication page](../replication.md) explains the design and the columns.\n\n"
        + detail(rows)
        for study, rows in both.groupby("study")
    }
    tables = {name: rows.copy() for name, rows in own.groupby("table")}
    error, lag = ("lambda", "lambda.*"), ("rho", FAMILIES["rho"])
    sections = {
        "replication": {"overview": overview(both)},
        "validation": {
            "weak": weak(tables["weak"]),
            "coverage": coverage(tables["coverage"]),
            "effects": coverage(tables["effects"]),
            "panels": coverage(tables["panels"], error),
            "missing": coverage(tables["missing"], lag),
            "dynamic": coverage(tables["dynamic"], ("phi", "L1_y")),
            "tests": sizes(own),
            "irregular": irregular(),
            "strength": strength(),
        },
    }
    for name, parts in sections.items():
        text = (path := DOCS / f"{name}.md").read_text()
        for section in parts.items():
            text = replace_section(text, *section)
        texts[path] = text
    return texts
