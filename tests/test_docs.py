"""The manual stays true: its code runs, its links lead somewhere, and it names the whole API."""

import re

import pytest
from cores import ROOT, slow
from manual import PAGES, blocks_in, run_blocks

import flexsn
from flexsn import nir, testing, visualizing

WITH_CODE = [page for page in PAGES if blocks_in(page)]
SLOW_PAGES = ("pytorch-tools", "onnx", "tutorial", "recipes")


@slow(unless=[page.name for page in WITH_CODE if page.stem not in SLOW_PAGES])
@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: page.name)
def test_a_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_blocks(page)


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text(encoding="utf-8"))
    return {re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings}


def test_every_link_leads_somewhere():
    for page in PAGES:
        links = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8"))
        for file, anchor in links:
            target = page.parent / file if file else page
            assert target.exists() and (not anchor or anchor in anchors(target)), (
                page,
                file,
                anchor,
            )


def test_the_api_page_names_everything_public():
    text = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    for module in (
        flexsn,
        flexsn.neuron,
        flexsn.surrogate,
        flexsn.functional,
        nir,
        testing,
        visualizing,
    ):
        assert [name for name in module.__all__ if not re.search(rf"[`.]{name}\b", text)] == []


def test_the_site_lists_every_page():
    listed = re.findall(r"(?m)(\S+\.md)$", (ROOT / "mkdocs.yml").read_text(encoding="utf-8"))
    assert sorted(ROOT / page for page in listed) == PAGES
