"""jaxopt's smooth minimizers on jaxcg's solver. Write `from jaxcg import jaxopt`."""

from jaxcg.jaxopt.base import OptStep
from jaxcg.jaxopt.iterative import BFGS, LBFGS, LBFGSB, NonlinearCG
from jaxcg.jaxopt.scipy import ScipyBoundedMinimize, ScipyMinimize

__all__ = [
    "BFGS",
    "LBFGS",
    "LBFGSB",
    "NonlinearCG",
    "OptStep",
    "ScipyBoundedMinimize",
    "ScipyMinimize",
]

_INSTEAD = {
    "GradientDescent": "LBFGS, or LBFGS(history_size=0) for steepest descent",
    "ProjectedGradient": "LBFGSB for a box",
    "ProximalGradient": "jaxcg.minimize(..., l1=...) for prox_lasso",
    "GaussNewton": "LBFGS on the sum of squares",
    "LevenbergMarquardt": "LBFGS on the sum of squares",
}


def __getattr__(name: str) -> None:
    raise AttributeError(
        f"jaxcg.jaxopt has no {name}. Use {_INSTEAD.get(name, 'jaxopt itself for that')}. "
        f"It has {', '.join(__all__)}."
    )
