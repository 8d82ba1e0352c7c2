"""Every estimator, under the name by which stored models know it. A name never changes."""

from .any_panel import AnyPanel
from .best_gmm import Best
from .description import Estimator
from .dynamic_gmm import Dynamic
from .error_components import ErrorComponents, Hierarchical
from .likelihood.estimator import Likelihood, PanelLikelihood
from .pooled import Pooled
from .sarar import Sarar
from .two_stage import TwoStage

ESTIMATORS: dict[str, type[Estimator]] = {
    "two stage": TwoStage,
    "sarar": Sarar,
    "best": Best,
    "error components": ErrorComponents,
    "hierarchical": Hierarchical,
    "any panel": AnyPanel,
    "pooled": Pooled,
    "dynamic": Dynamic,
    "likelihood": Likelihood,
    "panel likelihood": PanelLikelihood,
}
