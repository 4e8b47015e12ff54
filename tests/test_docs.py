import doctest
import re
import runpy

import pytest

from boss_asktell import _sampler
from helpers import ROOT, python, slow

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"(?ms)^```python\n(.*?)^```", page.read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def api():
    return runpy.run_path(str(ROOT / "docs/api.py"))


@pytest.mark.parametrize(
    "page",
    [
        slow(p)
        if p.stem in ("external", "diagnostics", "own-loop", "nonlinear", "guides", "lgm")
        else p
        for p in PAGES
        if blocks(p)
    ],
    ids=lambda page: page.name,
)
def test_the_code_blocks_run(page, tmp_path):
    (tmp_path / "page.py").write_text("\n".join(blocks(page)), encoding="utf-8")
    assert python("page.py", cwd=tmp_path).strip()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_docstring_example():
    example = doctest.DocTestParser().get_doctest(
        _sampler.BossSampler.__doc__, dict(vars(_sampler)), "BossSampler", None, 0
    )
    assert doctest.DocTestRunner().run(example) == (0, 3)


def test_the_reference_is_current(api):
    assert (ROOT / "docs/api.md").read_text(encoding="utf-8") == api["page"](), "run docs/api.py"


def test_the_public_signatures_are_pinned(api):
    """A released line may gain optional arguments at its end. It may not change or go."""
    assert api["signatures"]() == (ROOT / "tests/fixtures/public_api.txt").read_text().splitlines()
