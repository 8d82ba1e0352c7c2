"""Time zones as builtins. pandas takes any tzinfo, and only some of those have a name."""

import pickle
import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, timedelta, timezone, tzinfo
from typing import Any

import pandas as pd

from ..errors import warn


def pack_zone(zone: tzinfo) -> dict[str, Any]:
    packed: dict[str, Any] = {"zone": str(zone)}
    if hasattr(zone, "key") or getattr(zone, "zone", None):  # zoneinfo and pytz name theirs
        return packed
    if (offset := zone.utcoffset(None)) is not None:
        name = zone.tzname(None)
        is_named = name not in (None, timezone(offset).tzname(None))
        return packed | {"offset": (offset.total_seconds(), *[name] * is_named)}
    with suppress(Exception):  # objects refuse to be pickled in many ways
        packed["rules"] = pickle.dumps(zone)
    return packed


def in_zone(times: pd.DatetimeIndex, stored: dict[str, Any]) -> pd.DatetimeIndex:
    """Return times in UTC as they read in their stored zone."""
    for zone in _readings(stored):
        with suppress(Exception):  # each library of zones has errors of its own
            return times.tz_convert(zone)
    warn(
        f"The model's times were in the zone {stored['zone']}, which is unknown here. They are "
        "the same instants, but now read in UTC."
    )
    return times


def _readings(stored: dict[str, Any]) -> Iterator[Any]:
    if "offset" in stored:
        seconds, *name = stored["offset"]
        yield timezone(timedelta(seconds=seconds), *name)
    # Otherwise there may be only str(zone), which is all that format 2 kept.
    text = stored["zone"]
    if found := re.fullmatch(r"tzfile\('(?:.*zoneinfo[^/]*/)?([^/].*)'\)", text):
        yield f"dateutil/{found[1]}"
    if "rules" in stored:
        with suppress(Exception):  # its class may be gone
            yield pickle.loads(stored["rules"])
    if found := re.fullmatch(r"tzoffset\(.*, (-?\d+)\)", text):
        yield timezone(timedelta(seconds=int(found[1])))
    if found := re.fullmatch(r"pytz\.FixedOffset\((-?\d+)\)", text):
        yield timezone(timedelta(minutes=int(found[1])))
    yield UTC if text == "tzutc()" else text
