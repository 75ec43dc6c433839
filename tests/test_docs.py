"""The code in the manual runs, its links lead somewhere, and the reference lists the whole interface."""

import importlib.util
import re
from pathlib import Path

import pytest

import pdgx
from pdgx.cli import COMMANDS
from pdgx.options import Options

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    found = re.findall(r"(<!-- not run -->\n)?```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    return [code for skipped, code in found if not skipped]


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pdgx.sequences.flash(matrix=32, path="flash.seq")  # stands for the reader's own file
    namespace = {"__name__": "__main__"}
    for code in blocks(page):
        for library in ("torch", "dask", "pypulseq"):
            if re.search(rf"^(import|from) {library}", code, re.MULTILINE) and not importlib.util.find_spec(library):
                pytest.skip(f"the rest of the page needs {library}")
        exec(compile(code, page.name, "exec"), namespace)
    assert "pdgx" in namespace or "sequences" in namespace


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    text = re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []


def test_the_references_are_complete():
    api, commands = ((ROOT / "docs" / name).read_text(encoding="utf-8") for name in ("api.md", "commands.md"))
    assert [name for name in [*pdgx.__all__, *Options.model_fields] if not re.search(rf"`{name}\b", api)] == []
    assert [name for name in COMMANDS if f"`pdgx {name}" not in commands] == []
