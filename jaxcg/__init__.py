"""Quasi-Newton and nonlinear conjugate gradient minimizers, compiled by JAX.

The names in `__all__` are the public interface. Of the submodules, only `plot`, `jaxopt` and
`optimistix` are part of it.
"""

import importlib
from typing import Any

from jaxcg import plot
from jaxcg.api.batch import minimize_batch
from jaxcg.api.inverse import inverse_hessian
from jaxcg.api.minimize import minimize
from jaxcg.api.scipy import scipy_method
from jaxcg.derivatives.options import derivative
from jaxcg.directions.names import method, methods
from jaxcg.directions.products import Products
from jaxcg.linesearch.conditions import line_search
from jaxcg.problem.constraints import Constraint
from jaxcg.solver.result import Result
from jaxcg.solver.termination.status import Status
from jaxcg.transformations.direction import scale_by_cg
from jaxcg.transformations.optimizer import cg
from jaxcg.transformations.search import scale_by_hager_zhang_linesearch
from jaxcg.upgrading import upgrade

__version__ = "0.3.0"
__all__ = [
    "Constraint",
    "Products",
    "Result",
    "Status",
    "cg",
    "derivative",
    "inverse_hessian",
    "line_search",
    "method",
    "methods",
    "minimize",
    "minimize_batch",
    "plot",
    "scale_by_cg",
    "scale_by_hager_zhang_linesearch",
    "scipy_method",
    "upgrade",
]


def __getattr__(name: str) -> Any:
    """These two load when they are first used, since optimistix is optional."""
    if name in ("jaxopt", "optimistix"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
