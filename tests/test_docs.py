"""The code blocks of the README and the docs run, and their links lead somewhere."""

import re
from pathlib import Path

import pytest

import torchsde_lamperti

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page_runs_and_links_resolve(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "docs"}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(compile(block, str(page), "exec"), namespace)
    links = re.findall(r"\]\((?!http|#)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_reference_names_everything_public():
    text = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    names = [*torchsde_lamperti.__all__, *torchsde_lamperti.models.__all__, *torchsde_lamperti.nn.__all__]
    assert [name for name in names if name not in text] == []


def test_ci_runs_the_readmes_test_command():
    command = re.search(r"^python.*pytest.*$", (ROOT / "README.md").read_text(encoding="utf-8"), re.MULTILINE)[0]
    assert command in (ROOT / ".ci/run").read_text()
