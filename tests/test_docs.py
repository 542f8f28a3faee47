"""What the site's own build cannot check. That checks the links, and runs the pages' examples."""

import ast
import re
import tomllib
from pathlib import Path

import pytest

import jaxgeo as jg

ROOT = Path(__file__).parents[1]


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


@pytest.mark.parametrize(
    "page", re.findall(r"- (\S+\.md)", re.search(r"Methods:(.*?)Guide:", read("mkdocs.yml"), re.S)[1])
)
def test_a_method_opens_with_a_picture_and_its_use(page):
    title, picture, use, *_ = read(f"docs/{page}").split("\n\n")
    assert (title[:2], picture[:2], use[:6]) == ("# ", "![", "**Use ")


def test_the_links_of_the_readme_lead_somewhere():
    for target, anchor in re.findall(r"\]\((?!http)([^)#\s]+)(?:#([\w-]+))?\)", read("README.md")):
        assert (ROOT / target).exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", read(target), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]


def test_there_is_one_version():
    cited = re.search(r"^version: (.*)", read("CITATION.cff"), re.M)[1]
    assert jg.__version__ == cited == tomllib.loads(read("pyproject.toml"))["project"]["version"]
