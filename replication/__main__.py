"""Run the studies, and write their results and the docs' tables: ``python -m replication``."""

import argparse
import zlib

import pandas as pd
from tqdm import tqdm

from spreg_higher import simulate

from . import coverage, designs, tables

KEYS = ["study", "table", "cell", "estimator"]
DRAWS = {"cross_section": 500, "panel": 500, "best": 1000, "pooled": 500, "hierarchical": 500}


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


def intervals(quick, jobs):
    parts = [
        run(coverage.arguments(name), name, 2 if quick else draws, jobs).assign(cell=name)
        for name, (_, draws) in tqdm(coverage.STUDIES.items(), "coverage", disable=quick)
    ]
    return pd.concat(parts).set_index("cell").reset_index()


def main(argv=None):
    names = [*designs.STUDIES, "coverage"]
    parser = argparse.ArgumentParser("python -m replication", description=__doc__)
    parser.add_argument("--only", nargs="*", choices=names, default=names, help="studies to run")
    parser.add_argument("--quick", action="store_true", help="a few draws; nothing is written")
    parser.add_argument("--jobs", type=int, default=-1, help="workers; all cores by default")
    options = parser.parse_args(argv)
    published, results = tables.published(), {}
    for name in options.only:
        if name == "coverage":
            results[name] = intervals(options.quick, options.jobs)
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
