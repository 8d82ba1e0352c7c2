"""Studies of how often an interval covers, a test rejects or a fit warns."""

import argparse
import zlib
from dataclasses import dataclass

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import spreg_higher as sh
from spreg_higher.errors import holding_warnings

from . import tables
from .pages import replace_section

#: The goals, in percent.
COVERAGE, SIZE, RARE, ANY = (92, 97), (3, 7), (0, 2), (0, 100)
PAGE = tables.DOCS / "validation.md"


def covers(model, truth, prefix=""):
    ends = model.conf_int()
    truth = truth[ends.index]
    found = {"warns": bool(model.warning), **((ends.lower <= truth) & (truth <= ends.upper))}
    return {prefix + name: value for name, value in found.items()}


def _batch(study, seeds):
    rows = []
    for seed in seeds:
        with holding_warnings():
            try:
                rows.append(study(np.random.default_rng(seed)))
            except sh.EstimationError:
                rows.append({})
    return rows


def percentages(name, study, draws, jobs):
    """Return the percentage of each event, among the draws in which no fit failed.

    The name seeds the draws, so a run with more of them starts with the same ones.
    """
    seeds = np.random.SeedSequence(zlib.crc32(str(name).encode())).spawn(draws)
    batches = Parallel(jobs)(delayed(_batch)(study, seeds[s : s + 25]) for s in range(0, draws, 25))
    done = [row for batch in batches for row in batch if row]
    shares = 100 * pd.DataFrame(done).astype(float).mean()
    counts = {"draws": draws, "failed": draws - len(done)}
    return pd.DataFrame(counts | {"event": shares.index, "percent": shares.to_numpy()})


def span(values, low, high):
    """Write the least and the most of some percentages, in bold if they miss the goal."""
    if values.empty:
        return ""
    least, most = round(values.min(), 1), round(values.max(), 1)
    text = f"{least:.1f}" if least == most else f"{least:.1f}-{most:.1f}"
    return text if low <= least and most <= high else f"**{text}**"


def count_of(rows):
    draws, failed = rows.draws.iloc[0], rows.failed.iloc[0]
    return f"{draws:,}" + (f" ({failed} failed)" if failed else "")


def read_options(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--words", nargs="*", default=[], help="run the cells that have them all")
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=-1, help="workers; all cores by default")
    return parser.parse_args()


@dataclass(frozen=True)
class Study:
    """A table with a row for each design. Each column has a pattern of events, and their goal."""

    name: str
    designs: dict
    columns: dict

    @property
    def store(self):
        return tables.RESULTS / f"{self.name}.csv"

    def page(self):
        """Return the page of validation, with the stored results in this table."""
        results, lines = pd.read_csv(self.store), []
        for design in (design for design in self.designs if design in set(results.design)):
            rows = results[results.design == design]
            cells = {
                title: span(rows.percent[rows.event.str.fullmatch(pattern)], *goal)
                for title, (pattern, goal) in self.columns.items()
            }
            lines.append({"Design": design, "Draws": count_of(rows), **cells})
        return replace_section(PAGE.read_text(), self.name, tables.markdown(lines))

    def main(self, description):
        options = read_options(description)
        for design, study in self.designs.items():
            if all(word in design for word in options.words):
                rows = percentages(design, study, options.draws, options.jobs).assign(design=design)
                known = pd.read_csv(self.store) if self.store.exists() else rows
                rows = pd.concat([known[known.design != design], rows])
                rows.to_csv(self.store, index=False, float_format="%.5g")
                print(design, flush=True)
        PAGE.write_text(self.page())
