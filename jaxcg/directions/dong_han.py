"""The modified Dai–Liao directions of Dong and Han. Equation numbers are theirs.

Their Lemma 2.6 and Theorem 4.3 do not hold: AMDL1 and AMDL2 can point uphill. Both are
as printed, and rely on the safeguard that every method has.
"""

import jax.numpy as jnp

from jaxcg.backend.scalars import Number, Scalar, first_of, select
from jaxcg.directions import betas, tang
from jaxcg.directions.products import STEEPEST, Beta, Coefficients, Products


def mdl(p: Products, xi: Number = 0.66) -> Coefficients:
    """(2.1) to (2.3)"""
    weight = jnp.maximum(xi, 1 - p.yy / (p.step * p.dy))
    return Coefficients(-1, betas.dai_liao(p, weight), -p.gd / p.dy)


def three_term_hs_plus(p: Products) -> Coefficients:
    """3HS+ of §5."""
    return select(p.gy > 0, tang.three_term_hs(p), STEEPEST)


def norm_floor(p: Products, nu: Number = 0.01) -> Scalar:
    """(2.14), which unlike Al-Baali's ν⁽¹⁾ uses the new gradient."""
    return -1 / (jnp.sqrt(p.dd) * jnp.minimum(nu, jnp.sqrt(p.gg)))


def amdl1(
    p: Products, floor: Beta, epsilon: Number = 1e-6, epsilon1: Number = 1e-14
) -> Coefficients:
    """Algorithm 2.3. Where g·d > 0, the positive parts in (2.7) to (2.10) change nothing."""
    main1, main2 = _twin_directions(p)
    truncation = floor(p)
    return first_of(
        (p.gy <= epsilon1, STEEPEST),
        (p.gd <= 0, Coefficients(-1, betas.hestenes_stiefel(p), 0)),  # K₁
        (jnp.minimum(main1.d, main2.d) <= truncation, Coefficients(-1, truncation, 0)),  # K₂
        (p.step * p.dy / p.yy * epsilon**2 >= p.gg, main1),  # (2.4)
        otherwise=main2,
    )


def amdl2(p: Products, floor: Beta, epsilon1: Number = 1e-14) -> Coefficients:
    """Algorithm 4.1"""
    dk, mdl = _twin_directions(p)
    truncation = floor(p)
    return first_of(
        (p.gy <= epsilon1, STEEPEST),
        (jnp.minimum(dk.d, mdl.d) <= truncation, Coefficients(-1, truncation, 0)),  # K₄
        (p.step * p.dy >= p.yy, mdl),  # (4.6)
        otherwise=dk,
    )


def _twin_directions(p: Products) -> tuple[Coefficients, Coefficients]:
    """The two directions of (4.6) to (4.10), for g·y > 0."""
    sy, theta = p.step * p.dy, p.gd / p.dy
    return (
        Coefficients(-1, betas.hager_zhang(p, phi=1), (1 - sy / p.yy) * theta),
        Coefficients(-1, betas.dai_liao(p, t=1 - p.yy / sy), -theta),
    )
