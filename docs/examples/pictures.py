"""Redraws docs/images by running the manual: a picture is the last figure of the Python block above it.

The picture of the polygenic score is left alone, since its data do not come with a Python package.
"""

import contextlib
import re
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).resolve().parents[1]
BLOCK_OR_PICTURE = re.compile(r"^```python\n(.*?)^```|\]\((images/[\w-]+\.png)\)", re.MULTILINE | re.DOTALL)

plt.switch_backend("Agg")
with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
    for page in sorted(DOCS.glob("*.md")):
        parts = BLOCK_OR_PICTURE.findall(page.read_text(encoding="utf-8"))
        while parts and not parts[-1][1]:
            parts.pop()
        namespace = {"__name__": "__main__"}
        for code, picture in parts:
            if code:
                plt.close("all")
                exec(code, namespace)
            elif plt.get_fignums():
                plt.savefig(DOCS / picture, dpi=100, bbox_inches="tight")
        plt.close("all")
