"""Redraw docs/images by running the code on the manual's page of plots."""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

import matplotlib

DOCS = Path(__file__).resolve().parents[1] / "docs"


def main() -> None:
    matplotlib.use("Agg")
    page = (DOCS / "tables-and-plots.md").read_text(encoding="utf-8")
    code = "\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL))
    (DOCS / "images").mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec(code, {})
        for image in Path().glob("*.png"):
            shutil.copy(image, DOCS / "images")


if __name__ == "__main__":
    main()
