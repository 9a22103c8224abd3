"""A call as it reaches the compiler, which shows what it means without compiling a solver."""

import jax.numpy as jnp

import jaxcg
from jaxcg.problem import functions
from jaxcg.problem.call import checked


def lifted(fun, x0, args=(), **options):
    defaults = jaxcg.checks.defaults(jaxcg.minimize)
    for name in ("callback", "progress", "bounds", "l1", "driver", "derivative"):
        del defaults[name]
    return functions.lifted(checked(fun, x0, **defaults | options | {"args": args})[0])


def evaluation(fun, x0, args=(), **options):
    call = lifted(fun, x0, args, **options)
    return call.objective.evaluate([jnp.asarray(leaf) for leaf in call.start])
