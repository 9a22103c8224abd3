"""Every example in the README, the docs and the notebooks runs."""

import json
import re
from pathlib import Path

import jax
import pytest

import jaxcg

ROOT = Path(__file__).parent.parent


def examples(path):
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".md":
        return re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    cells = json.loads(text)["cells"]
    return ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]


PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *ROOT.glob("notebooks/*.ipynb")]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page)], ids=lambda page: page.name
)
def test_the_examples_run(page):
    scope = {}
    with jax.enable_x64(False):
        for example in examples(page):
            exec(example, scope)
    assert scope["jaxcg"] is jaxcg


def test_every_name_and_status_is_documented():
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    for name in (*jaxcg.__all__, *jaxcg.methods(), *jaxcg.Status.__members__):
        assert f"`{name}`" in manual
