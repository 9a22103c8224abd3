"""The training loops that optax's users write."""

import jax
import optax
from jax import lax


def update(opt, loss, params, state, from_state=True, **extra):
    if from_state:
        value, grad = optax.value_and_grad_from_state(loss)(params, state=state, **extra)
    else:
        value, grad = jax.value_and_grad(loss)(params, **extra)
    grad = optax.tree.conj(grad)
    updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss, **extra)
    return optax.apply_updates(params, updates), state


def train(opt, loss, params, count, from_state=True, batches=None, state=None):
    """The parameters and the state after each of so many updates."""

    def step(carry, batch):
        carry = update(opt, loss, *carry, from_state, **(batch or {}))
        return carry, carry

    start = params, opt.init(params) if state is None else state
    return lax.scan(step, start, batches, length=count)[1]


def at(tree, index=-1):
    return jax.tree.map(lambda leaf: leaf[index], tree)
