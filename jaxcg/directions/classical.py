"""Two-term directions −g + βd, and ways to bound β."""

import jax.numpy as jnp

from jaxcg.backend.scalars import Number, Scalar, clip
from jaxcg.directions.products import Beta, Coefficients, Products


def two_term(p: Products, beta: Beta) -> Coefficients:
    return Coefficients(-1, beta(p), 0)


def floored(p: Products, beta: Beta, floor: Beta) -> Scalar:
    """β⁺ = max(β, ζ), Al-Baali (3.7)."""
    return jnp.maximum(beta(p), floor(p))


def dai_yuan_class(p: Products, lam: Number = 0.5, tau: Number = 1.0) -> Scalar:
    """Dai and Yuan (3.26), which is (3.4) for τ = 1: DY at λ = 0, FR at λ = 1."""
    return tau * p.gg / (lam * p.gg_old + (1 - lam) * p.dy)


def dai_yuan_hybrid(p: Products, beta: Beta, lam: Number = 0.0, sigma: Number = 0.1) -> Scalar:
    """β clipped into the interval of Dai and Yuan's Theorem 3.3, (3.26) and (3.27)."""
    upper = dai_yuan_class(p, lam)
    return clip(beta(p), (sigma - 1) / (1 + (1 - 2 * lam) * sigma) * upper, upper)
