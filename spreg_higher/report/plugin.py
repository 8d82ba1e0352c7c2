"""The attributes by which the maketables library reads a model."""

from typing import Any

import pandas as pd

from ..inference.result import Result
from .columns import STATS, Column


class Maketables:
    """Lets a model stand in ``maketables.ETable`` beside those of other libraries."""

    _result: Result

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        table = self._result.table().set_axis(["b", "se", "t", "p", "ci95l", "ci95u"], axis=1)
        column = Column(self)
        table["p"] = table["p"].where(list(map(column.has_stars, table.index)))
        return table.rename({"CONSTANT": "Intercept"}).rename_axis("Coefficient")

    @property
    def __maketables_depvar__(self) -> str:
        return Column(self).stat("y")

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(self._result.effects.names) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        clusters = self._result.sample.clusters
        kind = self._result.dependence.label(is_brief=True)
        return {"vcov_type": kind, "clustervar": "+".join(own.name for own in clusters) or None}

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {key: label for key, label in STATS.items() if not key.startswith("r2")}

    def __maketables_stat__(self, key: str) -> Any:
        key = {"N": "n", "se_type": "se", "pseudo_r2": "r2"}.get(key, key)
        return Column(self).stat(key) if key in STATS else None
