"""Nonlinear conjugate gradient minimizers compiled by JAX.

The names in `__all__` are the public interface. The submodules are not part of it.
"""

from jaxcg._minimize import minimize
from jaxcg.directions.names import method, methods
from jaxcg.directions.products import Products
from jaxcg.linesearch.conditions import line_search
from jaxcg.solver.result import Result, Status

__all__ = ["Products", "Result", "Status", "line_search", "method", "methods", "minimize"]
