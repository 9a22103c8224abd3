"""The three-term family of Al-Baali, Narushima and Yabe, for which g·d₊ = −γ g·g."""

import jax.numpy as jnp

from jaxcg.backend.scalars import Number, Scalar, clip, first_of, select
from jaxcg.directions.products import Beta, Coefficients, Gamma, Products


def numbered_gamma(
    p: Products, beta: Scalar, gamma_rule: Number = 1, gamma_bar: Number = 0.8
) -> Scalar:
    """The γ̂ of §4 with that number, which may be traced. Rule 0 is γ = 1."""
    cosine = p.gd / (jnp.sqrt(p.gg) * jnp.sqrt(p.dd))
    # Rules 1 to 16 are four measures of an inexact search, each used in four ways.
    index = jnp.asarray(gamma_rule).astype(jnp.int32) - 1
    measure = first_of(
        (index < 4, beta * cosine), (index < 8, beta * p.gd), (index < 12, cosine), otherwise=p.gd
    )
    measure = select((index & 2) == 0, abs(measure), measure)
    return first_of(
        (index < 0, 1),
        (index == 16, p.step * (p.dd / p.dy)),
        (index == 17, p.step * (p.dy / p.yy)),
        ((index & 1) == 0, 1 - gamma_bar * measure),
        otherwise=1 + gamma_bar * measure,
    )


def constant_gamma(p: Products, beta: Scalar, gamma: Number) -> Number:
    return gamma


def bounded(
    p: Products, beta: Scalar, gamma: Gamma, gamma_min: Number = 0.01, gamma_max: Number = 100.0
) -> Scalar:
    """γ = max(γ̄₁, min(γ̄₂, γ̂)) of §4."""
    return clip(jnp.asarray(gamma(p, beta), p.gg.dtype), gamma_min, gamma_max)


def with_g(p: Products, beta: Beta, gamma: Gamma, theta: Number = 1e-12) -> Coefficients:
    b, eta = _beta_and_eta(p, beta, gamma, theta, gp=p.gg, pp=p.gg)
    return Coefficients(eta - 1, b, 0)


def with_y(p: Products, beta: Beta, gamma: Gamma, theta: Number = 1e-12) -> Coefficients:
    b, eta = _beta_and_eta(p, beta, gamma, theta, gp=p.gy, pp=p.yy)
    return Coefficients(-1, b, eta)


def with_d(p: Products, beta: Beta, gamma: Gamma, theta: Number = 1e-12) -> Coefficients:
    b, eta = _beta_and_eta(p, beta, gamma, theta, gp=p.gd, pp=p.dd)
    return Coefficients(-1, b + eta, 0)


def _beta_and_eta(
    p: Products, beta: Beta, gamma: Gamma, theta: Number, gp: Scalar, pp: Scalar
) -> tuple[Scalar, Scalar]:
    """(2.1) and (2.2): the direction is −g + βd + ηp, for a third vector p."""
    b = jnp.asarray(beta(p), p.gg.dtype)
    eta = -((gamma(p, b) - 1) * p.gg + b * p.gd) / gp
    steepest = abs(gp) <= theta * jnp.sqrt(p.gg) * jnp.sqrt(pp)
    return select(steepest, 0, b), select(steepest, 0, eta)
