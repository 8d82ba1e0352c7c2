"""What the user passed to a class, unread."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd


@dataclass(frozen=True)
class PanelKeys:
    """The arguments that make data a panel."""

    unit: Any = None
    time: Any = None
    groups: Any = None
    unbalanced: bool | None = None  # None for a class that needs a balanced panel


@dataclass(frozen=True)
class Formula:
    """A formula with its data. As ``y`` it stands for y, x, yend and q, and may absorb effects."""

    text: str
    data: pd.DataFrame
    scope: Mapping[str, Any]  # the caller's variables
    reserved: tuple[str, ...] = ()  # columns that other arguments named, which "." leaves out
    constant: Any = None  # that option, if it was passed beside the formula


@dataclass(frozen=True)
class Arguments:
    y: Any
    x: Any
    weights: Mapping[str, Any]  # by argument name
    yend: Any = None
    q: Any = None
    absorb: Any = None
    cluster: Any = None
    panel: PanelKeys | None = None
    needs_weights: bool = True
    regimes: Any = None
    case_weights: Any = None
    takes_decay: bool = False  # whether the class estimates a rate of decay
