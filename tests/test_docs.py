"""Every Python block of the README and the manual runs, and every public name is in the reference."""

import re
import runpy
from pathlib import Path

import pytest

import torchlmk

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if BLOCK.search(page.read_text("utf-8"))
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_blocks_run(page, tmp_path, monkeypatch, public_data):
    if page.name == "measured.md":
        public_data("tomopy")
        monkeypatch.setenv("TORCHLMK_DATA", str(public_data("measured").parent.resolve()))
    if page.name == "large-fits.md":
        monkeypatch.setenv("TORCHLMK_DATA", str(public_data("bal").parent.resolve()))
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in BLOCK.findall(page.read_text("utf-8")):
        exec(compile(block, page.name, "exec"), namespace)
    results = [value for value in namespace.values() if isinstance(value, torchlmk.Result)]
    assert all(result.converged for result in results)
    is_checked = any(block.count("assert ") for block in BLOCK.findall(page.read_text("utf-8")))
    assert results or is_checked, "the page neither asserts anything nor has a Result to check"


def test_the_reference_is_that_of_the_docstrings():
    written = runpy.run_path(str(ROOT / "docs" / "make_api.py"))["page"]()
    assert written == (ROOT / "docs" / "api.md").read_text("utf-8"), "run python docs/make_api.py"


def test_the_readme_lists_every_page():
    listed = set(re.findall(r"\(docs/([\w-]+\.md)\)", (ROOT / "README.md").read_text("utf-8")))
    assert listed == {page.name for page in ROOT.glob("docs/*.md")} - {"index.md"}
