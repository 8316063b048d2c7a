"""Every example in the README, the docs and the docstrings runs, and every link resolves."""

import doctest
import importlib
import inspect
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

import jssamc

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NEED_EXTRAS = "interop", "posteriors"
REFERENCE = (ROOT / "docs" / "reference.rst").read_text()
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in map(importlib.import_module, re.findall(r"automodule:: (\S+)", REFERENCE))
    for name in module.__all__
    if inspect.isroutine(getattr(module, name)) or inspect.isclass(getattr(module, name))
}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.manual
@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python") or blocks(p, "console")], ids=lambda p: p.name
)
def test_examples_run(page, tmp_path):
    for extra in ("arviz", "blackjax", "numpyro") if page.stem in NEED_EXTRAS else ():
        pytest.importorskip(extra)
    (tmp_path / "example.py").write_text("\n".join(blocks(page, "python")))
    subprocess.run([sys.executable, "example.py"], cwd=tmp_path, check=True)
    for block in blocks(page, "console"):
        for command in re.findall(r"^\$ (.*)", block, re.MULTILINE):
            command = re.sub(r"\bjssamc ", f"'{sys.executable}' -m jssamc ", command, count=1)
            subprocess.run(command, shell=True, cwd=tmp_path, check=True)


def example_of(name):
    return (PUBLIC[name].__doc__ or "").partition("Example:\n")[2]


def test_every_public_name_has_an_example():
    assert not [name for name in PUBLIC if not example_of(name)]


@pytest.fixture(scope="module")
def assumed_names():
    names = {"__name__": "example"}
    exec(textwrap.dedent(re.search(r"code-block:: python\n((?:\n| .*)+)", REFERENCE)[1]), names)
    return names


@pytest.mark.manual
@pytest.mark.parametrize("name", PUBLIC)
def test_docstring_examples_run(name, assumed_names, tmp_path, monkeypatch):
    for extra in ("arviz", "blackjax", "numpyro"):
        if extra in example_of(name):
            pytest.importorskip(extra)
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(example_of(name), assumed_names, name, None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted and not failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", prose):
        assert (page.parent / target).exists(), target


def test_the_api_page_names_every_export():
    text = (ROOT / "docs" / "api.md").read_text()
    assert not [name for name in jssamc.__all__ if not re.search(rf"`{name}\b", text)]
