"""The likelihood classes and their tests: ``python -m replication.likelihood_study``.

Every fit counts, whether or not it warned. Each cell is stored as soon as it is done, and a cell
with more draws starts with the same ones.
"""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd

import spreg_higher as sh
from spreg_higher import simulate

from . import tables
from .applied import rings, solve, variances
from .coverage import points
from .pages import replace_section
from .studies import count_of, covers, percentages, read_options, span

N = 400
STORE = tables.RESULTS / "likelihood.csv"
CLASSES = {
    "Lag": sh.ML_Lag_HigherOrder,
    "Error": sh.ML_Error_HigherOrder,
    "SARAR": sh.ML_Combo_HigherOrder,
}
RHO, LAMBDA = {1: [0.4], 2: [0.4, 0.2]}, {1: [0.3], 2: [0.3, 0.2]}
FAMILIES = {"beta": r"CONSTANT|x\d", "rho": r"W\d?_y", "lambda": r"lambda.*"}


@cache
def areas():
    """Cut the map into five strips, and each strip into five areas of 10 to 20 rows."""
    east, north = points(N).T
    labels = np.empty(N, int)
    for strip, rows in enumerate(np.split(np.argsort(east), 5)):
        sizes = np.roll([10, 13, 17, 20, 20], strip)
        labels[rows[np.argsort(north[rows])]] = 5 * strip + np.repeat(np.arange(5), sizes)
    return labels


DESIGNS = {
    "Clean": {},
    "Skewed, weak x": {"errors": "skewed", "slope": 0.2},
    "Areas": {"has_areas": True},
    "Unequal variances": {"sigma2": variances(N)},
    "Steep variances": {"sigma2": (np.diff(rings(N)[0].indptr) / 6.0) ** 4},
}


def draw(kind, count, rng, slope=1.0, has_areas=False, **options):
    """Return the data and the options that fit them. A ``kind`` of "" has no spatial process."""
    w, x = rings(N)[:count], rng.normal(size=(N, 2))
    rho = RHO[count] if kind in ("Lag", "SARAR") else None
    lam = LAMBDA[count] if kind in ("Error", "SARAR") else None
    if has_areas:
        x += rng.normal(size=(25, 2))[areas()]
    d = simulate.sarar(w, rho, lam, beta=[1, slope, slope], x=x, seed=rng, **options)
    if not has_areas:
        return d, {}
    levels = solve(w, rho or [0], rng.normal(size=25)[areas()])
    return replace(d, y=d.y + levels), {"absorb": areas()}


def intervals(design, kind, count, rng):
    d, options = draw(kind, count, rng, **DESIGNS[design])
    fit = partial(CLASSES[kind], d.y, d.x, rings(N)[:count], **options)
    found = covers(fit(), d.truth)
    if "sigma2" in DESIGNS[design]:
        found |= covers(fit(robust="white"), d.truth, "robust ")
    return found


def apart(design, rng):
    """SARAR whose errors follow the second ring, so that rho and lambda cannot trade places."""
    (near, far), slope = rings(N), DESIGNS[design]["slope"]
    options = {"w_error": far, "beta": [1, slope, slope], "errors": DESIGNS[design]["errors"]}
    d = simulate.sarar(near, RHO[1], LAMBDA[1], seed=rng, **options)
    return covers(sh.ML_Combo_HigherOrder(d.y, d.x, near, w_error=far), d.truth)


def verdicts(tests):
    return {name: test.pvalue < 0.05 for name, test in tests.items()}


def lag_is_true(design, rng):
    d, options = draw("Lag", 1, rng, **DESIGNS[design])
    lag, w = partial(sh.ML_Lag_HigherOrder, d.y, d.x, **options), rings(N)
    restricted = lag(w[0])
    larger = {
        "Lag against Durbin": lag(w[0], slx_lags=1),
        "One lag matrix against two": lag(w),
        "Lag against SARAR": sh.ML_Combo_HigherOrder(d.y, d.x, w[0], **options),
    }
    return verdicts({name: sh.lr_test(restricted, full) for name, full in larger.items()})


def error_is_true(design, count, rng):
    d, options = draw("Error", count, rng, **DESIGNS[design])
    error, w = partial(sh.ML_Error_HigherOrder, d.y, d.x, **options), rings(N)[:count]
    restricted, tests = error(w), {}
    if count == 1:
        tests["One error matrix against two"] = sh.lr_test(restricted, error(rings(N)))
    if not options:  # absorbed areas have no common factor
        durbin = sh.ML_Lag_HigherOrder(d.y, d.x, w, slx_lags=1)
        tests["Error against Durbin"] = sh.lr_test(restricted, durbin)
        tests["`common_factor_test`"] = durbin.common_factor_test()
    return verdicts(tests)


def cells():
    """Yield the design, the true model and its number of matrices, and the study of one draw."""
    for design in DESIGNS:
        for kind in CLASSES:
            for count in (1,) if design == "Steep variances" else (1, 2):
                yield ("intervals", design, kind, count), partial(intervals, design, kind, count)
        if "slope" in DESIGNS[design]:
            yield ("intervals", design, "SARAR, a matrix for each", 2), partial(apart, design)
    for design in ("Clean", "Areas"):
        yield ("tests", design, "Lag", 1), partial(lag_is_true, design)
        for count in (1,) if design == "Areas" else (1, 2):
            yield ("tests", design, "Error", count), partial(error_is_true, design, count)


def measure(cell, study, draws, jobs):
    labels = dict(zip(("study", "design", "model", "matrices"), cell))
    rows = percentages(cell, study, draws, jobs)
    return rows.assign(**labels)[[*labels, *rows]]


def _coverage(rows, prefix=""):
    def of(pattern):
        return rows.percent[rows.event.str.fullmatch(prefix + f"(?:{pattern})")]

    found = {name: span(of(pattern), 92, 97) for name, pattern in FAMILIES.items()}
    return found | {"Warns": span(of("warns"), 0, 2)}


def sections(results):
    plain, robust, tests = [], [], []
    keys = ["study", "design", "model", "matrices"]
    groups = dict(list(results.groupby(keys)))
    for cell in (cell for cell, _ in cells() if cell in groups):
        (study, design, model, count), rows = cell, groups[cell]
        line = {"Design": design, "Model": model, "Matrices": count, "Draws": count_of(rows)}
        if study == "tests":
            del line["Model"]
            for event, own in rows.groupby("event", sort=False):
                tests.append({"Test": event} | line | {"Rejects": span(own.percent, 3, 7)})
        elif "sigma2" in DESIGNS[design]:
            warns = rows.event == "warns"
            others = rows.percent[~warns & ~rows.event.str.startswith("robust ")]
            beside = {"Plain fit covers": others, "Plain fit warns": rows.percent[warns]}
            beside = {name: span(values, 0, 100) for name, values in beside.items()}
            robust.append(line | _coverage(rows, "robust ") | beside)
        else:
            plain.append(line | _coverage(rows))
    found = {"likelihood": plain, "likelihood-robust": robust, "likelihood-tests": tests}
    return {name: tables.markdown(lines) for name, lines in found.items() if lines}


def page():
    """Return the page of validation, with the stored results in its tables."""
    text = (tables.DOCS / "validation.md").read_text()
    for section in sections(pd.read_csv(STORE)).items():
        text = replace_section(text, *section)
    return text


def store(rows):
    """Put one cell's rows in the place of any that it had."""
    if STORE.exists():
        known, keys = pd.read_csv(STORE), ["study", "design", "model", "matrices"]
        rows = pd.concat([known[(known[keys] != rows[keys].iloc[0]).any(axis=1)], rows])
    rows.to_csv(STORE, index=False, float_format="%.5g")


def main():
    options = read_options(__doc__)
    for cell, study in cells():
        if all(word in str(cell) for word in options.words):
            store(measure(cell, study, options.draws, options.jobs))
            print(*cell, flush=True)
    (tables.DOCS / "validation.md").write_text(page())


if __name__ == "__main__":
    from replication import likelihood_study  # the workers find cached functions by this name

    likelihood_study.main()
