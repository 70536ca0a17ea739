"""Run the manual's `python` blocks, a page at a time. `py` blocks are only shown."""

import re
from pathlib import Path

import jax
import pytest

import jaxspat as jsp

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.M | re.S)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    text = page.read_text(encoding="utf-8")
    # Blank lines in front make a traceback give the line in the page.
    return ["\n" * text.count("\n", 0, m.start(1)) + m[1] for m in BLOCK.finditer(text)]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p)], ids=lambda page: page.stem
)
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    namespace = {"__name__": "__main__"}
    # As in a reader's session, 64-bit mode is off unless the page turns it on.
    jax.config.update("jax_enable_x64", False)
    try:
        for block in blocks(page):
            exec(compile(block, page, "exec"), namespace)
    finally:
        jax.config.update("jax_enable_x64", True)


def test_the_reference_lists_every_public_name():
    listed = re.findall(
        r"^::: jaxspat\.([A-Za-z]\w*)", (ROOT / "docs/api.md").read_text(), re.M
    )
    assert set(listed) == set(jsp.__all__)
