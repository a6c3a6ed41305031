import re

import pytest
from economies import ROOT

import jaxpea as pea

BLOCK = re.compile(r"```python\n(.*?)```", re.DOTALL)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text())], ids=lambda p: p.name
)
def test_the_code_in_the_manual_runs(page):
    names = {}
    for block in BLOCK.findall(page.read_text()):
        exec(block, names)
    models = [x for x in names.values() if isinstance(x, pea.Model)]
    assert names["pea"] is pea
    assert all(pea.linearize(model).determinate for model in models)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https:)([^)#]+)\)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)
