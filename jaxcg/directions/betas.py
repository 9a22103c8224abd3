"""Rules for β, and lower bounds on it. Equation numbers are Al-Baali, Narushima and Yabe's.

Quotients are taken before products, so that no intermediate overflows in float32.
"""

import jax.numpy as jnp

from jaxcg.backend.scalars import Number, Scalar
from jaxcg.directions.products import Products


def hestenes_stiefel(p: Products) -> Scalar:
    """(1.2)"""
    return p.gy / p.dy


def fletcher_reeves(p: Products) -> Scalar:
    """(1.2)"""
    return p.gg / p.gg_old


def polak_ribiere(p: Products) -> Scalar:
    """(1.2)"""
    return p.gy / p.gg_old


def conjugate_descent(p: Products) -> Scalar:
    """(1.2)"""
    return p.gg / -p.gd_old


def liu_storey(p: Products) -> Scalar:
    """(1.2)"""
    return p.gy / -p.gd_old


def dai_yuan(p: Products) -> Scalar:
    """(1.2)"""
    return p.gg / p.dy


def dai_liao(p: Products, t: Number = 1.0) -> Scalar:
    """(4.1)"""
    return (p.gy - t * p.step * p.gd) / p.dy


def hager_zhang(p: Products, phi: Number = 2.0) -> Scalar:
    """(4.2)"""
    return hestenes_stiefel(p) - phi * (p.yy / p.dy) * (p.gd / p.dy)


def descent_polak_ribiere(p: Products, phi: Number = 2.0) -> Scalar:
    """(4.3)"""
    return polak_ribiere(p) - phi * (p.yy / p.gg_old) * (p.gd / p.gg_old)


def descent_liu_storey(p: Products, phi: Number = 2.0) -> Scalar:
    """(4.4)"""
    return liu_storey(p) - phi * (p.yy / p.gd_old) * (p.gd / p.gd_old)


def zero_floor(p: Products) -> Scalar:
    """ζ = 0 in (3.7)."""
    return jnp.zeros_like(p.gg)


def norm_floor(p: Products, nu: Number = 0.01) -> Scalar:
    """ν⁽¹⁾ of (3.6)."""
    return -1 / (jnp.sqrt(p.dd) * jnp.minimum(nu, jnp.sqrt(p.gg_old)))


def slope_floor(p: Products, nu: Number = 0.4) -> Scalar:
    """ν⁽²⁾ of (3.6)."""
    return nu * p.gd_old / p.dd
