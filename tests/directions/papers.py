"""Each paper's direction in plain vectors, written from its equations and sharing no code."""

from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from jaxcg import Products


class Vectors(NamedTuple):
    g: np.ndarray
    old: np.ndarray
    d: np.ndarray
    alpha: float

    @property
    def y(self):
        return self.g - self.old

    @property
    def s(self):
        return self.alpha * self.d

    def products(self):
        g, old, d, y = self.g, self.old, self.d, self.y
        return Products(
            gg=g @ g, gy=g @ y, yy=y @ y, gd=g @ d, dy=d @ y, dd=d @ d,
            gg_old=old @ old, gd_old=old @ d, step=np.float64(self.alpha),
        )  # fmt: skip


def random_state(seed):
    """A state after an inexact Wolfe step, at scales that reach every branch."""
    random = np.random.default_rng(seed)
    old, noise, d = random.normal(size=(3, 5)) * 10 ** random.uniform(-1, 1, size=(3, 1))
    d *= -np.sign(d @ old)
    g = random.choice([0, 0.7, -1.5]) * old + noise
    g += (random.uniform(-2, 0.9) * old - g) @ d / (d @ d) * d
    scale = 10 ** random.uniform(-3, 2)
    return Vectors(scale * g, scale * old, scale * d, 10 ** random.uniform(-2, 2))


def beta(name, v, t=1, phi=2):
    g, old, d, y = v.g, v.old, v.d, v.y
    return {
        "HS": g @ y / (d @ y),
        "FR": g @ g / (old @ old),
        "PR": g @ y / (old @ old),
        "CD": g @ g / -(old @ d),
        "LS": g @ y / -(old @ d),
        "DY": g @ g / (d @ y),
        "DL": g @ (y - t * v.s) / (d @ y),
        "HZ": g @ y / (d @ y) - phi * (y @ y) / (d @ y) ** 2 * (g @ d),
        "DPR": g @ y / (old @ old) - phi * (y @ y) / norm(old) ** 4 * (g @ d),
        "DLS": g @ y / -(old @ d) - phi * (y @ y) / (old @ d) ** 2 * (g @ d),
        "RMIL": g @ (g - old) / (d @ d),
        "RMIL+": g @ (g - old) / (d @ d) if abs(g @ old) <= g @ g else 0,
        "SRMIL+": (g @ g - g @ old) / (d @ d) if abs(g @ old) <= g @ g else 0,
    }[name]


def zeta(floor, v, nu=None):
    return {
        None: -np.inf,
        "zero": 0,
        "norm": -1 / (norm(v.d) * min(nu or 0.01, norm(v.old))),
        "slope": (nu or 0.4) * (v.old @ v.d) / (v.d @ v.d),
    }[floor]


def two_term(name, v, floor=None, nu=None, **parameters):
    return -v.g + max(beta(name, v, **parameters), zeta(floor, v, nu)) * v.d


def gamma_hat(rule, v, b, bar):
    gd, size = v.g @ v.d, norm(v.g) * norm(v.d)
    return [
        1,
        1 - bar * abs(b * gd) / size, 1 + bar * abs(b * gd) / size,
        1 - bar * b * gd / size, 1 + bar * b * gd / size,
        1 - bar * abs(b * gd), 1 + bar * abs(b * gd), 1 - bar * b * gd, 1 + bar * b * gd,
        1 - bar * abs(gd) / size, 1 + bar * abs(gd) / size,
        1 - bar * gd / size, 1 + bar * gd / size,
        1 - bar * abs(gd), 1 + bar * abs(gd), 1 - bar * gd, 1 + bar * gd,
        v.s @ v.s / (v.s @ v.y), v.s @ v.y / (v.y @ v.y),
    ][rule]  # fmt: skip


def g3tcg(
    name, third, v, floor="slope", nu=None, gamma_rule=1, gamma=None, gamma_bar=0.8,
    gamma_min=0.01, gamma_max=100, theta=1e-12, **parameters,
):  # fmt: skip
    p = {"g": v.g, "y": v.y, "d": v.d}[third]
    if abs(v.g @ p) <= theta * norm(v.g) * norm(p):
        return -v.g
    b = max(zeta(floor, v, nu), beta(name, v, **parameters))
    gamma = max(gamma_min, min(gamma_max, gamma or gamma_hat(gamma_rule, v, b, gamma_bar)))
    eta = -((gamma - 1) * (v.g @ v.g) + b * (v.g @ v.d)) / (v.g @ p)
    return -v.g + b * v.d + eta * p


def mdl(v, xi=0.66):
    g, d, y, s = v.g, v.d, v.y, v.s
    weight = max(xi, 1 - y @ y / (s @ y))
    return -g + (g @ y / (d @ y) - weight * (g @ s) / (d @ y)) * d - g @ d / (d @ y) * y


def amdl(number, v, floor="slope", epsilon=1e-6, epsilon1=1e-14):
    """The direction of AMDL1 or AMDL2, and the branch that gave it."""
    g, d, y, s = v.g, v.d, v.y, v.s
    gd, gs = (max(g @ d, 0), max(g @ s, 0)) if number == 1 else (g @ d, g @ s)
    hs_plus = max(g @ y, 0) / (d @ y)
    beta_dk = hs_plus - y @ y / (d @ y) ** 2 * gd
    beta_mdl = hs_plus - (1 - y @ y / (s @ y)) * gs / (d @ y)
    eta = zeta("slope", v) if floor == "slope" else -1 / (norm(d) * min(0.01, norm(g)))
    if g @ y <= epsilon1:
        return -g, "restart"
    if number == 1 and g @ d <= 0:
        return -g + beta("HS", v) * d, "HS"
    if beta_dk <= eta or beta_mdl <= eta:
        return -g + eta * d, "truncated"
    if s @ y / (y @ y) >= g @ g / epsilon**2 if number == 1 else s @ y < y @ y:
        return -g + beta_dk * d + (1 - s @ y / (y @ y)) * gd / (d @ y) * y, "DK"
    return -g + beta_mdl * d - gd / (d @ y) * y, "MDL"


def dai_yuan(v, lam=0.5, tau=1):
    return tau * (v.g @ v.g) / (lam * (v.old @ v.old) + (1 - lam) * (v.d @ v.y))


def hdy(v, name="HS", lam=0, sigma=0.1):
    tau = np.clip(beta(name, v) / dai_yuan(v, lam), (sigma - 1) / (1 + (1 - 2 * lam) * sigma), 1)
    return -v.g + dai_yuan(v, lam, tau) * v.d


def tths(v):
    return -v.g + beta("HS", v) * v.d - v.g @ v.d / (v.d @ v.y) * v.y


def hcg(v):
    prp, fr = two_term("PR", v), two_term("FR", v)
    (theta,) = np.linalg.lstsq((fr - prp)[:, None], tths(v) - prp)[0]
    return prp + np.clip(theta, 0, 1) * (fr - prp)


def lstt(v, z=None, plus=False):
    g, d, y = v.g, v.d, v.y
    z = y if z is None else z
    b = g @ z / (d @ y) - g @ d / (d @ d)
    return -g if plus and b <= 0 else -g + b * d - g @ d / (d @ y) * z


def _with(function, *first, **fixed):
    return lambda v, **parameters: function(*first, v, **fixed | parameters)


DIRECTIONS = {
    **{
        f"G{name}{number}": _with(g3tcg, name, third)
        for name in ("HS", "PR", "LS", "DL", "HZ", "DPR", "DLS")
        for number, third in ((1, "g"), (2, "y"))
    },
    **{
        name: _with(two_term, name)
        for name in ("HS", "FR", "CD", "LS", "DY", "DL", "DPR", "DLS", "RMIL", "RMIL+", "SRMIL+")
    },
    "PRP": _with(two_term, "PR"),
    "HS+": _with(two_term, "HS", floor="zero"),
    "PRP+": _with(two_term, "PR", floor="zero"),
    "HZ": _with(two_term, "HZ", floor="slope"),
    "DK": _with(two_term, "HZ", floor="slope", phi=1),
    "MDL": mdl,
    "3HS+": lambda v: tths(v) if v.g @ v.y > 0 else -v.g,
    "AMDL1": lambda v, **parameters: amdl(1, v, **parameters)[0],
    "AMDL2": lambda v, **parameters: amdl(2, v, **parameters)[0],
    "DY-FR": lambda v, **parameters: -v.g + dai_yuan(v, **parameters) * v.d,
    "hDY": lambda v, beta="HS", **parameters: hdy(v, beta, **parameters),
    "TTSRMIL+": lambda v: two_term("SRMIL+", v) + v.g @ v.d / (v.d @ v.d) * v.old,
    "TTPRP": lambda v: two_term("PR", v) - v.g @ v.d / (v.old @ v.old) * v.y,
    "TTFR": lambda v: two_term("FR", v) - v.g @ v.d / (v.old @ v.old) * v.g,
    "TTHS": tths,
    "HCG": hcg,
    "LSTT": lstt,
    "LSTT+": lambda v: lstt(v, plus=True),
    "MLSTT+": lambda v: lstt(v, v.g - norm(v.g) / norm(v.old) * v.old, plus=True),
}
