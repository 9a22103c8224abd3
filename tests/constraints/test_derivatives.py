"""Derivatives from the optimality conditions, beside closed forms and central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from benchmarks.constrained import problems, solvers
from jaxcg import Constraint
from tests.constraints.cases import START, distance, hs71, on_plane, plane

TARGET = np.array([0.5, 2.0, -1.0])


def projection(target, total, **options):
    options = {"constraints": plane(total, total)} | options
    result = jaxcg.minimize(distance, jnp.zeros_like(target), (target,), **options)
    return result.x, result.multipliers, result.fun


def closed_form(target, total):
    multiplier = (total - target.sum()) / target.size
    return target + multiplier, multiplier, target.size * multiplier**2 / 2


def assert_close(found, wanted, atol):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(wanted), strict=True):
        np.testing.assert_allclose(a, b, atol=atol)


def test_they_are_not_off_by_one_over_the_penalty(dtype):
    found, wanted = (
        jax.jacrev(f, (0, 1))(jnp.asarray(TARGET), 1.0) for f in (projection, closed_form)
    )
    assert_close(found, wanted, 1e-9 if dtype == np.float64 else 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("derivative", ["exact", "approximate"])
def test_beside_central_differences(mode, derivative):
    def outputs(p):
        constraints = [
            Constraint(lambda x, p: x.prod(), p[0]),
            Constraint(lambda x, p: x @ x - p[1] * x[3], 40, 40),
            Constraint(lambda x, p: x[0], None, p[0]),
        ]
        result = jaxcg.minimize(
            lambda x, p: (hs71(x) + p[2] * x[1], p[2] * x[2]),
            *(START, (p,)),
            **{"bounds": (p[3], 5), "constraints": constraints, "gtol": 1e-10, "has_aux": True},
            derivative=derivative,
        )
        return jnp.hstack([result.x, result.fun, *result.multipliers, result.jac, result.aux])

    p, solve = jnp.array([25, 0.3, 0.1, 1]), jax.jit(outputs)
    wanted = np.stack([(solve(p + step) - solve(p - step)) / 2e-5 for step in 1e-5 * np.eye(4)], 1)
    np.testing.assert_allclose(jax.jit(mode(outputs))(p), wanted, atol=1e-5)


@pytest.mark.slow
def test_second_derivatives():
    found, wanted = (
        jax.hessian(lambda t, f=f: f(t, 1.0)[2])(TARGET) for f in (projection, closed_form)
    )
    assert_close(found, wanted, 1e-8)


@pytest.mark.slow
def test_without_a_matrix(dtype):
    target = jnp.linspace(-1, 2, 200)
    found, wanted = (
        jax.grad(lambda *p, f=f: jnp.sum(f(*p)[0] ** 3), (0, 1))(target, 1.0)
        for f in (projection, closed_form)
    )
    assert_close(found, wanted, 1e-7 if dtype == np.float64 else 1e-2)


@pytest.mark.slow
def test_redundant_constraints_leave_x_its_derivative():
    def twice(target, total):
        return projection(target, total, constraints=[plane(total, total)] * 2)[0]

    wanted = jax.jacrev(lambda *p: closed_form(*p)[0], (0, 1))(TARGET, 1.0)
    assert_close(jax.jacrev(twice, (0, 1))(TARGET, 1.0), wanted, 1e-8)


@pytest.mark.slow
def test_a_constraint_with_a_reverse_rule_alone():
    total = jax.custom_vjp(lambda x: x.sum())
    total.defvjp(lambda x: (x.sum(), x), lambda x, dot: (dot + 0 * x,))

    def x_of(target):
        return projection(target, 1, constraints=Constraint(lambda x, _: total(x), 1, 1))[0]

    assert_close(jax.jacrev(x_of)(TARGET), np.eye(3) - 1 / 3, 1e-8)


@pytest.mark.slow
def test_an_objective_whose_gradient_runs_a_loop():
    looped = jax.custom_vjp(lambda r: r @ r / 2)

    def backward(r, dot):
        return (jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, dot * r), (0, r))[1],)

    looped.defvjp(lambda r: (r @ r / 2, r), backward)

    def outputs(target, total):
        given = {"args": (target,), "constraints": plane(total, total)}
        result = jaxcg.minimize(lambda x, t: looped(x - t), jnp.zeros(3), **given)
        return result.x, result.multipliers, result.fun

    assert_close(*(jax.jacrev(f, (0, 1))(TARGET, 1.0) for f in (outputs, closed_form)), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("derivative", ["exact", "approximate"])
def test_an_infeasible_member_spoils_no_other(derivative):
    def loss(totals, weights):
        how = {"bounds": (-5, 5), "constraints": plane(totals, totals), "derivative": derivative}
        x = jaxcg.minimize_batch(distance, jnp.zeros(3), (TARGET,), in_axes=None, **how).x
        return jnp.sum(weights * x[:, 0] ** 2)

    totals, slope = jnp.array([1.0, 100, 2]), jax.jit(jax.grad(loss))
    wanted = 2 * on_plane(np.stack([TARGET] * 3), totals)[0][:, 0] / 3 * np.array([1, 0, 1])
    assert_close(slope(totals, jnp.array([1.0, 0, 1])), wanted, 1e-7)
    assert np.isnan(slope(totals, jnp.ones(3))[1]) == (derivative == "exact")


@pytest.mark.slow
def test_a_warm_start_that_takes_no_step_keeps_the_lagrangian_convex():
    problem = problems.trajectories(8)

    def solve(start, shift):
        args = problem.args[0] + shift, *problem.args[1:]
        return jaxcg.minimize_batch(problem.fun, start, args, gtol=1e-9, **solvers.options(problem))

    first = solve(problem.x0, 0.0)
    ahead, behind = (solve(first, shift).x for shift in (1e-5, -1e-5))
    assert_close(
        jax.jacfwd(lambda shift: solve(first, shift).x)(0.0), (ahead - behind) / 2e-5, 1e-4
    )
