"""The RMIL group. Equation numbers are those of Sulaiman et al."""

from jaxcg.backend.scalars import Scalar, select
from jaxcg.directions.products import Coefficients, Products


def rmil(p: Products) -> Scalar:
    """(1.15)"""
    return p.gy / p.dd


def rmil_plus(p: Products) -> Scalar:
    """(1.16), with g·g₋ = g·g − g·y. SRMIL+, (2.1), is the same number written out."""
    return select(abs(p.gg - p.gy) <= p.gg, rmil(p), 0)


def three_term_srmil_plus(p: Products) -> Coefficients:
    """(2.14) and (2.15), with g₋ = g − y. The third term stays when β is cut to 0."""
    theta = p.gd / p.dd
    return Coefficients(theta - 1, rmil_plus(p), -theta)
