"""Run the studies, and write their results and the docs' tables: ``python -m replication``."""

import argparse
import zlib

import pandas as pd
from tqdm import tqdm

from spreg_higher import simulate

from . import applied, coverage, designs, tables

KEYS = ["study", "table", "cell", "estimator"]
DRAWS = {"cross_section": 500, "panel": 500, "best": 1000, "pooled": 500, "hierarchical": 500}
OWN = {"coverage": coverage.STUDIES, "applied": applied.STUDIES}


def run(arguments, label, draws, jobs):
    seed = zlib.crc32(label.encode())  # a cell's draws depend on its name alone
    result = simulate.monte_carlo(**arguments, draws=draws, seed=seed, n_jobs=jobs, progress=False)
    return result.rename_axis("parameter").reset_index()


def paper(study, published, quick, jobs):
    cells = published.loc[published.study == study, KEYS].drop_duplicates()
    if quick:
        cells = cells.drop_duplicates("estimator")
    parts = []
    for cell in tqdm(list(cells.itertuples(index=False)), study, disable=quick):
        settings = dict(item.split("=") for item in cell.cell.split())
        arguments = designs.STUDIES[study](cell.estimator, **settings)
        result = run(arguments, f"{study} {cell.cell}", 10 if quick else DRAWS[study], jobs)
        result = result.replace({"parameter": dict.fromkeys(arguments.get("tests", []), "joint")})
        parts.append(result.assign(**cell._asdict()))
    return published[[*KEYS, "parameter"]].merge(pd.concat(parts))


def intervals(group, quick, jobs, words):
    parts = []
    for name, (study, draws) in tqdm(OWN[group].items(), group, disable=quick):
        if words in name:
            generate, fit, *tests = study()
            arguments = {"generate": generate, "fit": fit, "tests": tests}
            parts.append(run(arguments, name, 2 if quick else draws, jobs).assign(cell=name))
    if words and not quick:  # the other studies keep their stored results
        stored = pd.read_csv(tables.RESULTS / f"{group}.csv")
        parts.append(stored[~stored.cell.str.contains(words, regex=False)])
    results = pd.concat(parts).set_index("cell")
    return results.loc[[name for name in OWN[group] if name in results.index]].reset_index()


def main(argv=None):
    names = [*designs.STUDIES, *OWN]
    parser = argparse.ArgumentParser("python -m replication", description=__doc__)
    parser.add_argument("--only", nargs="*", choices=names, default=names, help="studies to run")
    parser.add_argument("--words", default="", help="of our own studies, only those so named")
    parser.add_argument("--quick", action="store_true", help="a few draws; nothing is written")
    parser.add_argument("--jobs", type=int, default=-1, help="workers; all cores by default")
    options = parser.parse_args(argv)
    published, results = tables.published(), {}
    for name in options.only:
        if name in OWN:
            results[name] = intervals(name, options.quick, options.jobs, options.words)
        else:
            results[name] = paper(name, published, options.quick, options.jobs)
        if options.quick:
            print(f"{name}: {len(results[name])} rows, {results[name].failed.max()} failed draws")
        else:
            results[name].to_csv(tables.RESULTS / f"{name}.csv", index=False, float_format="%.5g")
    if not options.quick:
        for path, text in tables.pages().items():
            path.write_text(text)
    return results


if __name__ == "__main__":
    main()
