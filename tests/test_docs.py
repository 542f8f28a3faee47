"""What the site's own build cannot check. That checks the links, and runs the pages' examples."""

import ast
import re
import tomllib
from collections import Counter
from pathlib import Path

import pytest

import jaxgeo as jg

ROOT = Path(__file__).parents[1]
GUIDES = sorted(path.name for path in ROOT.glob("docs/guides/*.md") if path.name != "index.md")
LISTS = ("troubleshooting.md", "upgrading.md")  # guides that are looked up by entry, and need no opening example


def read(name):
    return (ROOT / name).read_text(encoding="utf-8")


def warnings_in(path):
    """The fixed words of each warning, with … for what is filled in."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Call) and ast.unparse(node.func) in ("warn", "warnings.warn"):
            parts = getattr(node.args[0], "values", node.args[:1])
            yield "".join(part.value if isinstance(part, ast.Constant) else "…" for part in parts)


def test_troubleshooting_has_every_warning_and_no_other():
    files = [path for path in ROOT.glob("jaxgeo/**/*.py") if path.name != "messages.py"]
    messages = [message for path in files for message in warnings_in(path)]
    entries = dict(re.findall(r'^### "(.*)"\n([^#]*(?:`#`[^#]*)?)', read("docs/guides/troubleshooting.md"), re.M))
    assert len(messages) > 50
    assert [message for message in messages if not any(words in message for words in entries)] == []
    assert [words for words in entries if not any(words in message for message in messages)] == []
    assert [words for words, text in entries.items() if "**Do:**" not in text] == []


def test_every_page_is_in_the_navigation():
    listed = re.findall(r"[\w/-]+\.md$", read("mkdocs.yml"), re.M)
    pages = [path.relative_to(ROOT / "docs").as_posix() for path in ROOT.glob("docs/**/*.md")]
    notebooks = [f"notebooks/{path.stem}.md" for path in ROOT.glob("notebooks/*.ipynb")]
    assert {*pages, *notebooks} - {*listed} == set()


@pytest.mark.parametrize("page", GUIDES)
def test_a_guide_is_indexed_and_opens_with_its_purpose_and_an_example(page):
    title, *paragraphs = read(f"docs/guides/{page}").split("\n\n")
    purpose, *rest = (text for text in paragraphs if not text.startswith("!["))
    assert title.startswith("# ") and purpose[0] not in "#|" and not purpose.startswith("```")
    assert any(text.startswith("```") for text in rest[:5]) or page in LISTS
    assert f"]({page})" in read("docs/guides/index.md")


@pytest.mark.parametrize("method", ["kriging", "regression", "counts", "btg", "deformation", "ppmt", "rbf", "network"])
def test_a_method_opens_with_a_picture(method):
    assert read(f"docs/guides/{method}.md").split("\n\n")[1].startswith("![")


def test_the_paths_in_the_architecture_exist():
    named = re.findall(r"`([\w/]+/(?:\w+\.py)?)`", read("docs/architecture.md"))
    missing = [name for name in named if not (ROOT / name).exists() and not any(ROOT.glob(f"jaxgeo/**/{name}"))]
    assert len(named) > 50 and missing == []


def test_every_module_is_described_and_no_two_classes_share_a_name():
    modules = {path: ast.parse(path.read_text(encoding="utf-8")) for path in ROOT.glob("jaxgeo/**/*.py")}
    assert [path for path, module in modules.items() if not ast.get_docstring(module)] == []
    classes = [node for module in modules.values() for node in ast.walk(module) if isinstance(node, ast.ClassDef)]
    counts = Counter(node.name.lstrip("_") for node in classes)
    assert [name for name, count in counts.items() if count > 1] == []


def test_the_links_of_the_readme_lead_somewhere():
    for target, anchor in re.findall(r"\]\((?!http)([^)#\s]+)(?:#([\w-]+))?\)", read("README.md")):
        assert (ROOT / target).exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", read(target), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]


def test_there_is_one_version():
    cited = re.search(r"^version: (.*)", read("CITATION.cff"), re.M)[1]
    assert jg.__version__ == cited == tomllib.loads(read("pyproject.toml"))["project"]["version"]
