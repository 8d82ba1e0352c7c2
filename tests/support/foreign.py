"""Functions as each version of Python pickles them, kept in ``tests/data/functions.json``.

``python tests/support/foreign.py`` adds those of the Python that runs it.
"""

import json
import sys
from pathlib import Path

import cloudpickle

FILE = Path(__file__).parents[1] / "data/functions.json"
VERSION = f"{sys.version_info.major}.{sys.version_info.minor}"
SOURCES = [
    "lambda v: abs(v) ** 0.5",
    "lambda v: v.values ** 2",
    "lambda v: 1.0 * (v < 1)",
    "lambda v: +(v * v * v)",
    "lambda v: [item * item for item in v]",
]


def function(source):
    return eval(source, {"__name__": "__main__"})


def pickles():
    return json.loads(FILE.read_text()) if FILE.exists() else {}


if __name__ == "__main__":
    own = [cloudpickle.dumps(function(source)).hex() for source in SOURCES]
    FILE.write_text(json.dumps(pickles() | {VERSION: own}, indent=1) + "\n")
