"""Open what a release has stored."""

import pickle
from pathlib import Path

import chex
import jax
import orbax.checkpoint as ocp
import pytest

import jaxcg


def slow_but(quick, names):
    return [pytest.param(name, marks=[pytest.mark.slow] * (name != quick)) for name in names]


class Stored:
    def __init__(self, number):
        self.folder = Path(__file__).parent.absolute() / f"format_{number}"

    def pickled(self, name):
        return pickle.loads((self.folder / f"{name}.pickle").read_bytes())

    def restored(self, name):
        """Plain dicts and lists, as Orbax restores them without a template."""
        with ocp.StandardCheckpointer() as checkpointer:
            return checkpointer.restore(self.folder / name)


def upgraded_alike(pickled, restored, like):
    """What a pickle and a checkpoint of one object both become, in the layout of `like`."""
    first, second = (jaxcg.upgrade(each, like) for each in (pickled, restored))
    chex.assert_trees_all_equal(first, second, strict=True)
    assert jax.tree.structure(first) == jax.tree.structure(like)
    return first
