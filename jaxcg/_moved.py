"""The paths by which old pickles know modules that have moved."""

import importlib
import sys

_MOVED = {
    "jaxcg._batch": "jaxcg.api.batch",
    "jaxcg._minimize": "jaxcg.api.minimize",
    "jaxcg._scipy": "jaxcg.api.scipy",
    "jaxcg.driver.call": "jaxcg.problem.call",
}

sys.modules.update({old: importlib.import_module(new) for old, new in _MOVED.items()})
