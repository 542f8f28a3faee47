import re
from pathlib import Path

import pytest

from docs import build_api

ROOT = Path(__file__).parents[1]


def test_the_api_reference_lists_the_whole_interface():
    def headings(text):
        return re.findall(r"^(?:### |\*\*)`([\w.]+)", text, re.M)

    assert headings(build_api.PAGE.read_text(encoding="utf-8")) == headings(build_api.page()), "run make api"


@pytest.mark.parametrize("page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#\s]+)(?:#([\w-]+))?\)", page.read_text(encoding="utf-8")):
        file = page.parent / target
        assert file.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", file.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]
