"""The least-squares directions of Tang, Li and Cui, and those they build on.

Equation numbers are theirs.
"""

import jax.numpy as jnp

from jaxcg.backend.scalars import Scalar, clip, select
from jaxcg.directions import betas
from jaxcg.directions.products import STEEPEST, Coefficients, Products


def three_term_prp(p: Products) -> Coefficients:
    """(3)"""
    return Coefficients(-1, betas.polak_ribiere(p), -p.gd / p.gg_old)


def three_term_fr(p: Products) -> Coefficients:
    """The direction after (3), whose third term is along g."""
    return Coefficients(-1 - p.gd / p.gg_old, betas.fletcher_reeves(p), 0)


def three_term_hs(p: Products) -> Coefficients:
    """(4)"""
    return Coefficients(-1, betas.hestenes_stiefel(p), -p.gd / p.dy)


def least_squares_beta(p: Products) -> Scalar:
    """(10)"""
    return betas.hestenes_stiefel(p) - p.gd / p.dd


def hcg(p: Products) -> Coefficients:
    """(5), solved: the β nearest to (10) between PRP's and FR's."""
    prp, fr = betas.polak_ribiere(p), betas.fletcher_reeves(p)
    beta = clip(least_squares_beta(p), jnp.minimum(prp, fr), jnp.maximum(prp, fr))
    return Coefficients(-1, beta, 0)


def lstt(p: Products) -> Coefficients:
    """(11) and (12)"""
    return Coefficients(-1, least_squares_beta(p), -p.gd / p.dy)


def lstt_plus(p: Products) -> Coefficients:
    """(20)"""
    return select(least_squares_beta(p) > 0, lstt(p), STEEPEST)


def mlstt_plus(p: Products) -> Coefficients:
    """(39) to (41), where z = g − r·g₋ = (1 − r)g + r·y with r = ‖g‖/‖g₋‖."""
    r, theta = jnp.sqrt(p.gg / p.gg_old), p.gd / p.dy
    beta = ((1 - r) * p.gg + r * p.gy) / p.dy - p.gd / p.dd
    return select(beta > 0, Coefficients(-1 - theta * (1 - r), beta, -theta * r), STEEPEST)
