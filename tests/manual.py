"""The pages of the manual, and a way to run their code."""

import re
from pathlib import Path

from cores import ROOT

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])


def blocks_in(page):
    return re.findall(r"(?ms)^```python\n(.*?)^```", page.read_text(encoding="utf-8"))


def run_blocks(page):
    """Runs them in order, from files that it writes to the current folder."""
    namespace = {"__name__": "manual"}
    for number, block in enumerate(blocks_in(page)):
        file = Path(f"{page.stem}{number}.py").resolve()
        file.write_text(block, encoding="utf-8")
        exec(compile(block, file, "exec"), namespace)
