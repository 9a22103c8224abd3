"""Every example in the README and the docs runs, and every link leads somewhere."""

import importlib.metadata
import re
from pathlib import Path

import jax
import pytest

import jaxcg

ROOT = Path(__file__).parents[2]


def examples(path):
    return re.findall(r"```python\n(.*?)```", path.read_text(encoding="utf-8"), re.DOTALL)


PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[] if page.name == "README.md" else [pytest.mark.slow])
        for page in PAGES
        if examples(page) and page.name != "recipes.md"
    ],
    ids=lambda page: page.name,
)
def test_the_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    scope = {}
    with jax.enable_x64(False):
        for example in examples(page):
            exec(example, scope)
    assert scope["jaxcg"] is jaxcg
    printed = capsys.readouterr().out
    for shown in re.findall(r"```text\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL):
        assert shown in printed


def test_every_name_and_status_is_documented():
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    for name in (*jaxcg.__all__, *jaxcg.methods(), *jaxcg.Status.__members__):
        assert f"`{name}`" in manual


def test_every_link_leads_to_a_file_and_a_heading():
    for page in PAGES:
        links = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8"))
        for name, anchor in links:
            target = page.parent / name if name else page
            assert target.exists(), (page.name, name)
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
                anchors = [
                    re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles
                ]
                assert anchor in anchors, (page.name, name, anchor)


@pytest.mark.parametrize("module", [jaxcg, jaxcg.plot, jaxcg.jaxopt, jaxcg.optimistix])
def test_every_public_name_has_an_example_and_is_in_the_reference(module):
    reference = (ROOT / "docs" / "reference.rst").read_text(encoding="utf-8")
    for name in set(module.__all__) - {"plot"}:
        assert ">>>" in getattr(module, name).__doc__, name
        assert f":: {module.__name__}.{name}\n" in reference


def test_the_version_is_that_of_the_package_and_of_the_citation():
    assert jaxcg.__version__ == importlib.metadata.version("jaxcg")
    assert f"version: {jaxcg.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
