"""From the stored results to the tables that the docs include."""

from pathlib import Path

import numpy as np
import pandas as pd

from .designs import STUDIES

HERE = Path(__file__).parent
RESULTS = HERE / "results"
DOCS = HERE.parent / "docs" / "tables"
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


def coverage():
    results = pd.read_csv(RESULTS / "coverage.csv")
    is_test = results.truth.isna()
    families = {
        "beta": r"CONSTANT|x\d",
        "rho": r"W\d?_y",
        "lambda, theta": "(lambda|theta).*",
        "variances": "sigma2.*",
    }

    def span(values):
        return "-".join(
            dict.fromkeys(f"{100 * v:.1f}" for v in values.agg(["min", "max"]).dropna())
        )

    studies = results[~results.cell.isin(results.cell[is_test])].groupby("cell", sort=False)
    intervals = [
        {"Study": cell, "Draws": f"{rows.draws.iloc[0]:,}", "Failed": rows.failed.iloc[0]}
        | {
            name: span(rows.coverage[rows.parameter.str.fullmatch(p)])
            for name, p in families.items()
        }
        | {"Largest bias / RMSE": number((rows.bias / rows.rmse).abs().max(), 2)}
        for cell, rows in studies
    ]
    tests = [
        {"Study": r.cell, "Event": r.parameter, "Draws": f"{r.draws:,}", "%": f"{100 * r.size:.1f}"}
        for r in results[is_test].itertuples()
    ]
    return markdown(intervals), markdown(tests)


def pages():
    both = compared()
    texts = {f"replication_{study}": detail(rows) for study, rows in both.groupby("study")}
    texts["replication_overview"] = overview(both)
    texts["coverage"], texts["test_sizes"] = coverage()
    return {DOCS / f"{name}.md": text for name, text in texts.items()}
