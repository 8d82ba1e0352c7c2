"""Running a study's batches through joblib, with the variables that its formulas name.

A function travels to a worker with the globals that its code names, and a formula is only text.
So a worker that needs another global says which, and its batch is sent again with that one.
"""

import io
import pickle
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from types import FunctionType
from typing import Any

import cloudpickle

from ..errors import InputError
from ..inputs.formula.scope import UNSENT, Unsent, UnsentNameError


@dataclass(frozen=True)
class _Wanted:
    """What a worker returns in place of results."""

    name: str


def run_batches(
    work: Callable[[Any], Any], batches: Sequence[Any], n_jobs: int | None
) -> Iterator[tuple[int, Any]]:
    """Yield each batch's place and its result, as they come."""
    from joblib import Parallel, delayed

    pending, names = list(range(len(batches))), frozenset[str]()
    while pending:
        parcel, places, pending = _Parcel(work, names), pending, []
        try:
            parallel = Parallel(n_jobs=n_jobs, return_as="generator")
        except ValueError:  # some backends return all the results at once
            parallel = Parallel(n_jobs=n_jobs)
        results = parallel(delayed(_attempt)(parcel, batches[place]) for place in places)
        for result, place in zip(results, places):
            if not isinstance(result, _Wanted):
                yield place, result
                continue
            pending.append(place)
            if result.name in parcel.names:
                raise InputError(
                    f"A formula uses {result.name!r}, which cannot be pickled and so cannot go to "
                    "the workers. To stay in this process, pass n_jobs=1."
                )
            names |= {result.name}


def _attempt(work: Callable[[Any], Any], batch: Any) -> Any:
    try:
        return work(batch)
    except UnsentNameError as error:
        return _Wanted(*error.args)


class _Parcel:
    """Work that takes the globals ``names`` along, if it leaves the process at all."""

    def __init__(self, work: Callable[[Any], Any], names: frozenset[str]) -> None:
        self._work, self.names, self._content = work, names, b""

    def __call__(self, batch: Any) -> Any:
        return self._work(batch)

    def __reduce__(self) -> tuple[Any, ...]:
        self._content = self._content or _pack(self._work, self.names)
        return _unpack, (self._content,)


class _Packer(cloudpickle.Pickler):
    """Note one function for each set of globals that the worker will not get by an import."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.functions: dict[int, FunctionType] = {}

    def reducer_override(self, obj: Any) -> Any:
        reduced = super().reducer_override(obj)
        if isinstance(obj, FunctionType) and reduced is not NotImplemented:
            self.functions.setdefault(id(obj.__globals__), obj)
        return reduced


def _pack(work: Callable[[Any], Any], names: frozenset[str]) -> bytes:
    packer, done = _Packer(file := io.BytesIO()), 0
    packer.dump(work)
    # These pickles share their objects, and each may bring functions of further modules.
    while done < len(packer.functions):
        function = list(packer.functions.values())[done]
        known = function.__globals__
        sent = {name: known[name] for name in names & known.keys() if _can_go(known[name])}
        packer.dump((function, sent | {UNSENT: Unsent(known.keys() - sent.keys())}))
        done += 1
    packer.dump(None)
    return file.getvalue()


def _can_go(value: Any) -> bool:
    try:
        cloudpickle.dumps(value)
    except Exception:  # noqa: BLE001  (objects refuse to be pickled in many ways)
        return False
    return True


def _unpack(content: bytes) -> Any:
    unpickler = pickle.Unpickler(io.BytesIO(content))
    work = unpickler.load()
    for function, sent in iter(unpickler.load, None):
        function.__globals__.update(sent)
    return work
