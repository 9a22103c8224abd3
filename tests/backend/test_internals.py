import re
from pathlib import Path

import jaxcg


def test_one_file_uses_what_is_not_stable_in_jax():
    unstable = re.compile(r"jax\.(core|extend|interpreters|_src|experimental\.(layout|serial))")
    files = Path(jaxcg.__file__).parent.rglob("*.py")
    assert [path.name for path in files if unstable.search(path.read_text())] == ["internals.py"]
