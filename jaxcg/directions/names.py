"""The table of method names, and `method`, which builds one with parameters of your choice."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Callable
from typing import Any

import jax
from jax.tree_util import Partial

from jaxcg import checks
from jaxcg.directions import betas, classical, dong_han, g3tcg, rmil, tang
from jaxcg.directions.auto import Auto
from jaxcg.directions.beale_powell import BealePowell
from jaxcg.directions.hybrid import Hybrid
from jaxcg.directions.memoryless import Memoryless
from jaxcg.directions.method import Method
from jaxcg.directions.products import Beta, Coefficients, Gamma, Products, Rule
from jaxcg.linesearch import conditions
from jaxcg.linesearch.conditions import LineSearch
from jaxcg.scalars import Number

_RANGES: dict[str, tuple[str, Callable[[Any], Any]]] = {
    "t": ("t > 0", lambda t: t > 0),
    "phi": ("phi > 0.25", lambda phi: phi > 0.25),
    "nu": ("nu > 0", lambda nu: nu > 0),
    "xi": ("xi >= 0", lambda xi: xi >= 0),
    "lam": ("0 <= lam <= 1", lambda lam: (lam >= 0) & (lam <= 1)),
    "tau": ("-1 <= tau <= 1", lambda tau: abs(tau) <= 1),
    "sigma": ("0 < sigma <= 0.5", lambda sigma: (sigma > 0) & (sigma <= 0.5)),
    "theta": ("0 < theta < 1", lambda theta: (theta > 0) & (theta < 1)),
    "epsilon": ("epsilon > 0", lambda epsilon: epsilon > 0),
    "epsilon1": ("epsilon1 >= 0", lambda epsilon1: epsilon1 >= 0),
    "gamma": ("gamma > 0", lambda gamma: gamma > 0),
    "gamma_bar": ("gamma_bar >= 0", lambda bar: bar >= 0),
    "gamma_min": ("0 < gamma_min <= 1", lambda low: (low > 0) & (low <= 1)),
    "gamma_max": ("gamma_max >= 1", lambda high: high >= 1),
    "gamma_rule": (
        "a whole gamma_rule from 0 to 18",
        lambda j: (j >= 0) & (j <= 18) & (j % 1 == 0),
    ),
}

_BETAS: dict[str, Callable[..., Any]] = {
    "HS": betas.hestenes_stiefel,
    "FR": betas.fletcher_reeves,
    "PRP": betas.polak_ribiere,
    "PR": betas.polak_ribiere,
    "CD": betas.conjugate_descent,
    "LS": betas.liu_storey,
    "DY": betas.dai_yuan,
    "DL": betas.dai_liao,
    "HZ": betas.hager_zhang,
    "DPR": betas.descent_polak_ribiere,
    "DLS": betas.descent_liu_storey,
    "RMIL": rmil.rmil,
    "RMIL+": rmil.rmil_plus,
}
_FLOORS = {"slope": betas.slope_floor, "norm": betas.norm_floor, "zero": betas.zero_floor}
_DONG_FLOORS = {"slope": betas.slope_floor, "norm": dong_han.norm_floor}
_THIRD_VECTORS = {"g": g3tcg.with_g, "y": g3tcg.with_y, "d": g3tcg.with_d}

_HAGER_ZHANG = conditions.wolfe(0.1, 0.9)
_STRONG = conditions.strong_wolfe(1e-4, 0.1)
_TANG = conditions.wolfe(0.01, 0.1)
_HYBRID_MEMORY = 11
_CG_DESCENT_SWEEPS = 6.0  # CG_DESCENT, in which Al-Baali's methods ran, restarts every 6n steps.


class _Parameters:
    """A caller's parameters. Each part of a method takes its own, and none may be left over."""

    def __init__(self, given: dict[str, Any]) -> None:
        self.given = given
        self.offered: list[str] = []

    def take(self, name: str, default: Any) -> Any:
        self.offered.append(name)
        return self.given.get(name, default)

    def number(self, name: str, default: Any) -> Any:
        value = self.take(name, default)
        checks.require(*_RANGES[name], **{name: value})
        return value

    def count(self, name: str, default: int | None, least: int) -> int | None:
        value = self.take(name, default)
        if value is not None and not (isinstance(value, numbers.Integral) and value >= least):
            raise ValueError(f"{name} sets a shape: need an int >= {least}, but got {value!r}.")
        return value if value is None else int(value)

    def bind(self, function: Callable[..., Any], **bound: Any) -> Any:
        """`function` as a pytree, holding the numeric parameters that have defaults in it."""
        values = {
            name: self.number(name, value) for name, value in checks.defaults(function).items()
        }
        return Partial(function, **values, **bound)

    def beta(self, default: Any, floor: str | None = None) -> Beta:
        rule = self.take("beta", default)
        beta = _own(rule) if callable(rule) else self.bind(checks.look_up("beta", rule, _BETAS))
        return self.floored(beta, floor)

    def floored(self, beta: Beta, default: str | None) -> Beta:
        floor = self.take("floor", default)
        if floor is None:
            return beta
        bound = self.bind(checks.look_up("floor", floor, _FLOORS))
        return Partial(classical.floored, beta=beta, floor=bound)

    def gamma(self) -> Gamma:
        gamma = self.take("gamma", None)
        if gamma is None:
            return self.bind(g3tcg.numbered_gamma)
        if callable(gamma):
            return _own(gamma)
        return Partial(g3tcg.constant_gamma, gamma=self.number("gamma", None))

    def memoryless(self, rule: Rule, search: LineSearch, sweeps: float = math.inf) -> Method:
        period, powell = self.take("restart_every", None), self.take("powell", None)
        if period is not None:
            checks.require("restart_every >= 1", lambda k: k >= 1, restart_every=period)
        period, sweeps = (math.inf, sweeps) if period is None else (period, math.inf)
        base = Memoryless(rule, search, period, sweeps, _powell_threshold(powell))
        size = self.count("memory", None, least=3)
        return base if size is None else Hybrid(base, search, size, conjugate_exit=False)


def _own(rule: Callable[..., Any]) -> Any:
    """A caller's rule as a pytree. One that already is keeps its leaves, which may be traced."""
    return (
        Partial(rule) if jax.tree.structure(rule).num_nodes == 1 and jax.tree.leaves(rule) else rule
    )


def _powell_threshold(powell: Any) -> Number:
    if powell is None or isinstance(powell, bool):
        return 0.2 if powell else math.inf
    checks.require("powell > 0", lambda threshold: threshold > 0, powell=powell)
    return powell


def _g3tcg(beta: str, third: str, given: _Parameters) -> Method:
    rule = given.bind(
        checks.look_up("third vector p", given.take("p", third), _THIRD_VECTORS),
        beta=given.beta(beta, floor="slope"),
        gamma=Partial(given.bind(g3tcg.bounded), gamma=given.gamma()),
    )
    return given.memoryless(rule, _HAGER_ZHANG, _CG_DESCENT_SWEEPS)


def _two_term(beta: str, floor: str | None, search: LineSearch, given: _Parameters) -> Method:
    rule = given.floored(given.bind(_BETAS[beta]), floor)
    return given.memoryless(Partial(classical.two_term, beta=rule), search)


def _hager_zhang(phi: float, given: _Parameters) -> Method:
    beta = given.floored(Partial(betas.hager_zhang, phi=given.number("phi", phi)), "slope")
    rule = Partial(classical.two_term, beta=beta)
    return given.memoryless(rule, _HAGER_ZHANG, _CG_DESCENT_SWEEPS)


def _direction(rule: Callable[..., Coefficients], search: LineSearch, given: _Parameters) -> Method:
    return given.memoryless(given.bind(rule), search)


def _amdl(rule: Callable[..., Coefficients], search: LineSearch, given: _Parameters) -> Method:
    floor = given.bind(checks.look_up("floor", given.take("floor", "slope"), _DONG_FLOORS))
    return given.memoryless(given.bind(rule, floor=floor), search)


def _dai_yuan_class(given: _Parameters) -> Method:
    beta = given.bind(classical.dai_yuan_class)
    return given.memoryless(Partial(classical.two_term, beta=beta), _STRONG)


def _dai_yuan_hybrid(given: _Parameters) -> Method:
    beta = given.bind(classical.dai_yuan_hybrid, beta=given.beta("HS"))
    sigma = beta.keywords["sigma"]
    search = dataclasses.replace(_STRONG, delta=sigma / 1000, sigma1=sigma, sigma2=sigma)
    return given.memoryless(Partial(classical.two_term, beta=beta), search)


def _al_baali_hybrid(beta: str, given: _Parameters) -> Method:
    given.given = {"memory": _HYBRID_MEMORY, **given.given}
    return dataclasses.replace(_g3tcg(beta, "g", given), linesearch=conditions.generalized_wolfe())


def _hager_zhang_hybrid(given: _Parameters) -> Method:
    given.given = {"memory": _HYBRID_MEMORY, **given.given}
    built = _hager_zhang(1.0, given)
    return dataclasses.replace(built, conjugate_exit=True) if isinstance(built, Hybrid) else built


def _auto(given: _Parameters) -> Auto:
    return Auto(given.count("memory", None, least=1))


def _beale_powell(given: _Parameters) -> Method:
    phi = given.take("phi", 1e-3)
    checks.require("0 < phi < 1", lambda phi: (phi > 0) & (phi < 1), phi=phi)
    return BealePowell(_STRONG, _powell_threshold(given.take("powell", True)), phi)


def _custom(rule: Callable[..., Any], given: _Parameters) -> Method:
    numbers = {
        name: given.take(name, None) for name in checks.keywords(rule) if name in given.given
    }
    checks.require("numbers", lambda *_: True, **numbers)
    given.offered += checks.keywords(rule)
    return given.memoryless(Partial(_custom_direction, rule=_own(rule), numbers=numbers), _STRONG)


def _custom_direction(p: Products, rule: Callable[..., Any], numbers: dict[str, Any]) -> Any:
    result = rule(p, **numbers)
    return result if isinstance(result, tuple) else Coefficients(-1, result, 0)


_build = functools.partial
_METHODS: dict[str, Callable[[_Parameters], Method]] = {
    "auto": _auto,
    **{
        f"G{beta}{number}": _build(_g3tcg, beta, third)
        for number, third in ((1, "g"), (2, "y"))
        for beta in ("HS", "PR", "LS", "DL", "HZ", "DPR", "DLS")
    },
    "GHS1_6.6": _build(_al_baali_hybrid, "HS"),
    "GHZ1_6.6": _build(_al_baali_hybrid, "HZ"),
    "HZ_6.6": _hager_zhang_hybrid,
    **{
        beta: _build(_two_term, beta, None, _STRONG)
        for beta in ("HS", "FR", "PRP", "CD", "LS", "DY", "DL", "DPR", "DLS")
    },
    "HS+": _build(_two_term, "HS", "zero", _STRONG),
    "PRP+": _build(_two_term, "PRP", "zero", _STRONG),
    "HZ": _build(_hager_zhang, 2.0),
    "DK": _build(_hager_zhang, 1.0),
    "MDL": _build(_direction, dong_han.mdl, _HAGER_ZHANG),
    "3HS+": _build(_direction, dong_han.three_term_hs_plus, _HAGER_ZHANG),
    "AMDL1": _build(_amdl, dong_han.amdl1, _HAGER_ZHANG),
    "AMDL2": _build(_amdl, dong_han.amdl2, conditions.strong_wolfe(0.1, 0.4)),
    "DY-FR": _dai_yuan_class,
    "hDY": _dai_yuan_hybrid,
    "RMIL": _build(_two_term, "RMIL", None, conditions.exact()),
    "RMIL+": _build(_two_term, "RMIL+", None, conditions.exact()),
    "SRMIL+": _build(_two_term, "RMIL+", None, conditions.exact()),
    "TTSRMIL+": _build(_direction, rmil.three_term_srmil_plus, _STRONG),
    "Beale-Powell": _beale_powell,
    "TTPRP": _build(_direction, tang.three_term_prp, _TANG),
    "TTFR": _build(_direction, tang.three_term_fr, _TANG),
    "TTHS": _build(_direction, tang.three_term_hs, _TANG),
    "HCG": _build(_direction, tang.hcg, _STRONG),
    "LSTT": _build(_direction, tang.lstt, _TANG),
    "LSTT+": _build(_direction, tang.lstt_plus, _TANG),
    "MLSTT+": _build(_direction, tang.mlstt_plus, _TANG),
}
_ALIASES = {
    "pr": "PRP",
    "pr+": "PRP+",
    "ttpr": "TTPRP",
    "gprp1": "GPR1",
    "gprp2": "GPR2",
    "dprp": "DPR",
}


def methods() -> tuple[str, ...]:
    """The names that `method=` accepts, in any case."""
    return tuple(_METHODS)


def method(name: str | Callable[..., Any], /, **parameters: Any) -> Method:
    """A method with parameters of your choice, for `minimize(..., method=...)`.

    Args:
        name: One of `methods()`, or your own rule: a function of `Products` that returns
            β for the direction −g + βd, or `(a, b, c)` for the direction a·g + b·d + c·y.
        **parameters: The parameters of that method or rule. Numbers may be traced, and
            changing them does not compile again. A memoryless method also takes
            `restart_every`, a number of steps, and `powell`, `True` or a threshold for
            restarting when |g·g₋| ≥ threshold · g·g.

    Example:
        >>> import jaxcg
        >>> tuned = jaxcg.method("GHS2", gamma_rule=11, floor="zero")
        >>> mine = jaxcg.method(lambda p, w: p.gy / (w * p.dy + (1 - w) * p.gg_old), w=0.5)
    """
    given = _Parameters(parameters)
    if callable(name):
        built = _custom(name, given)
    else:
        known = _ALIASES.get(name.lower(), name) if isinstance(name, str) else name
        built = checks.look_up("method", known, _METHODS)(given)
    checks.require_known(name, parameters, given.offered)
    return built
