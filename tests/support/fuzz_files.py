"""Read cut and mutated weights files, under caps on time and memory.

``python fuzz_files.py 5000`` tries so many of each format, and prints the graphs and the errors.
"""

import io
import signal
import sys
import tempfile
import warnings
import zipfile
from pathlib import Path

import files
import numpy as np
import pandas as pd
import psutil
from libpysal.graph import Graph

from spreg_higher import InputError, SpregHigherWarning, weights

PIECES = [
    *(bytes([mark]) for mark in b" \n\r\t,;\"'|.-e0\x00\xff\x1a\x1c\x0c"),
    *(
        b"nan",
        b"inf",
        b"NA",
        b"1e999",
        b"1e-320",
        b"9" * 25,
        b"99999999999",
        b"-1",
        b"TRUE",
        b"\n\n",
    ),
    *(text.encode() for text in ("\ufeff", "\u00b2", "\u0663", "\u2028", "\u00a0")),
]


def mutated(content, rng):
    for _ in range(rng.integers(1, 4)):
        # Headers are short and decide much, so the start gets more than its share.
        start = int(len(content) * rng.random() ** rng.choice([1, 4]))
        stop, lines = start + rng.integers(0, 6), content.split(b"\n")
        one, other = rng.integers(len(lines), size=2)
        content = [
            content[:start],
            content[start:],
            content[:start] + content[stop:],
            content[:start] + PIECES[rng.integers(len(PIECES))] + content[stop:],
            content[:start] + PIECES[rng.integers(len(PIECES))] + content[start:],
            content[:start] + rng.bytes(2) + content[stop:],
            b"\n".join(lines[:one] + lines[one + 1 :]),
            b"\n".join([*lines[:one], lines[other], *lines[one:]]),
        ][rng.integers(8)]
    return content


def mutated_workbook(content, rng):
    """Half are changed inside the archive, whose checksums would refuse them all."""
    if rng.random() < 0.5:
        return mutated(content, rng)
    with (
        zipfile.ZipFile(io.BytesIO(content)) as old,
        zipfile.ZipFile(out := io.BytesIO(), "w") as new,
    ):
        for name in old.namelist():
            new.writestr(name, mutated(old.read(name), rng) if "sheet1" in name else old.read(name))
    return out.getvalue()


def originals(rng):
    for n, ids in ((4, [3, 1, 2, 4]), (9, [f"u{i}" for i in range(9)]), (30, range(101, 131))):
        matrix = (rng.random((n, n)) < 0.4) * rng.uniform(size=(n, n)).round(2) * (1 - np.eye(n))
        for write, name, _ in files.FORMATS.values():
            text = "\n".join(write(matrix, ids))
            yield name, text.encode()
            if name == "w.csv":
                yield name, text.replace(",", ";").replace(".", ",").encode()
                yield "w.txt", text.split("\n", 1)[1].replace(",", " ").encode()
        pd.DataFrame(matrix, ids, ids).to_excel(book := io.BytesIO())
        yield "w.xlsx", book.getvalue()


def main(count, seed=0):
    import resource

    cap = psutil.Process().memory_info().vms + 2**29
    resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
    warnings.simplefilter("error")
    warnings.filterwarnings("ignore", category=SpregHigherWarning)
    warnings.filterwarnings("ignore", module="openpyxl")
    rng, graphs, errors = np.random.default_rng(seed), 0, 0
    with tempfile.TemporaryDirectory() as folder:
        for name, content in list(originals(rng)):
            path, is_book = Path(folder, name), name.endswith("xlsx")
            for _ in range(count // (12 if is_book else 3)):
                path.write_bytes((mutated_workbook if is_book else mutated)(content, rng))
                values = [None, "weights", "binary", "inverse"][rng.integers(4)]
                signal.setitimer(signal.ITIMER_PROF, 20)  # which ends the process
                try:
                    graph = weights.read(path, values=values)
                    assert isinstance(graph, Graph) and np.isfinite(graph.adjacency).all()
                    graphs += 1
                except InputError:
                    errors += 1
                except BaseException:
                    print(name, values, path.read_bytes()[:2000])
                    raise
    print(graphs, errors)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
