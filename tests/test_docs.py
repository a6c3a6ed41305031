import inspect
import pkgutil
import re
import shlex

import pytest
import typer
from economies import ROOT

import jaxpea as pea
from jaxpea.cli.commands import app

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


def test_the_commands_in_the_manual_have_known_options():
    commands = typer.main.get_command(app).commands
    for page in PAGES:
        for block in re.findall(r"```\w*\n(.*?)```", page.read_text(), re.DOTALL):
            for line in re.findall(r"(?m)^(?:srun .*?)?jaxpea (.*)", block):
                name, *words = shlex.split(line, comments=True)
                known = {o for p in commands[name].params for o in p.opts + p.secondary_opts}
                assert {word for word in words if word.startswith("--")} <= known, line


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), (page.name, target)
            if anchor:
                titles = re.findall(r"(?m)^#+ (.*)", path.read_text().lower())
                assert anchor in [re.sub(r"[^\w-]", "", x.replace(" ", "-")) for x in titles]


def named(name):
    """What `pea.NAME` is, also in a module that `pea` does not import."""
    return pkgutil.resolve_name(f"jaxpea.{name}")


def exported(module, prefix=""):
    for name in module.__all__:
        member = getattr(module, name)
        yield from exported(member, f"{name}.") if inspect.ismodule(member) else [prefix + name]


def test_the_api_page_lists_each_public_name_once_with_its_arguments():
    text = (ROOT / "docs" / "api.md").read_text().partition("## Words that differ")[0]
    rows = re.findall(r"(?m)^\| `(?!pea\.`)([\w.]+)(\(.*?\))?` \|", text)
    assert sorted(name for name, _ in rows) == sorted(exported(pea))
    for name, arguments in rows:
        if arguments:
            written = re.findall(r"(?:^\(|, )\**(\w+)", arguments)
            assert written == list(inspect.signature(named(name)).parameters), name


def test_the_functions_that_implement_the_sources_exist():
    text = (ROOT / "docs" / "sources.md").read_text()
    names = re.findall(r"`([\w.]+)`", "".join(re.findall(r"(?m)^\|.*", text)))
    assert len(names) > 50
    for name in names:
        owner, _, last = name.rpartition(".")
        fields = getattr(named(owner), "__dataclass_fields__", ()) if owner else ()
        assert last in fields or named(name), name
