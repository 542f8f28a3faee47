"""Write the site's sources to build/pages: each page and notebook with its results, the gallery and the reference.

A page is run again only if its examples, the package or these tools have changed.
"""

import hashlib
import json
import os
import re
import shutil
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

from docs.tools import inputs, reference, running
from docs.tools.compiler import compile_sooner
from jaxgeo.core.hardware.machine import cores

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
BUILD = ROOT / "build"
PAGES = BUILD / "pages"
RESULTS = BUILD / "results"
INPUTS = BUILD / "inputs"


def _from_notebook(path: Path) -> str:
    cells = [(cell["cell_type"], "".join(cell["source"])) for cell in json.loads(path.read_text("utf-8"))["cells"]]
    parts = [f"```python\n{source}\n```" if kind == "code" else source for kind, source in cells]
    return "\n\n".join([*parts, f"[Download this notebook]({path.name}){{ .md-button download }}\n"])


def _sources() -> dict[str, str]:
    """The text of each page by its place in the site, with the longest to run first."""
    found = {f"notebooks/{path.stem}.md": _from_notebook(path) for path in sorted(ROOT.glob("notebooks/*.ipynb"))}
    for path in sorted(DOCS.rglob("*.md")):
        text = re.sub(r"\.\./(notebooks/\w+)\.ipynb", r"\1.md", path.read_text("utf-8"))
        found[path.relative_to(DOCS).as_posix()] = text
    return found | {"README.md": (ROOT / "README.md").read_text("utf-8")}


def _results(name: str, text: str, code: bytes) -> tuple[Path, list[str]]:
    """The folder of a page's figures, and what its blocks show."""
    folder = RESULTS / name.removesuffix(".md")
    record = folder / f"{hashlib.sha256(code + repr(running.BLOCK.findall(text)).encode()).hexdigest()}.json"
    if not record.exists():
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        began = time.perf_counter()
        record.write_text(json.dumps(running.run(text, folder / folder.name, INPUTS)))
        print(f"{time.perf_counter() - began:4.0f} s  {name}", flush=True)
    return folder, json.loads(record.read_text())


def _cards(sources: dict[str, str], folder: str) -> str:
    """A link with a picture for each page of the gallery, in the order of the site's navigation."""
    cards = []
    for stem in re.findall(r"gallery/(?!index)(\w+)\.md", (ROOT / "mkdocs.yml").read_text("utf-8")):
        title = sources[f"gallery/{stem}.md"].partition("\n")[0].removeprefix("# ")
        cards.append(f"[![]({folder}{stem}.png){title}]({folder}{stem}.md)")
    return '<div class="gallery" markdown="span">\n' + "\n".join(cards) + "\n</div>"


def _write(name: str, text: str) -> None:
    (PAGES / name).parent.mkdir(parents=True, exist_ok=True)
    (PAGES / name).write_text(text, "utf-8")


def main() -> None:
    os.environ["MPLBACKEND"] = "agg"
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # each core has a page to run
    shutil.rmtree(PAGES, ignore_errors=True)
    INPUTS.mkdir(parents=True, exist_ok=True)
    inputs.write_all(INPUTS)
    files = sorted([*ROOT.glob("jaxgeo/**/*.py"), DOCS / "tools/running.py", DOCS / "tools/inputs.py"])
    code = hashlib.sha256(b"".join(map(Path.read_bytes, files))).digest()
    sources = _sources()
    compile_sooner()
    with ProcessPoolExecutor(min(cores(), 4), get_context("spawn")) as pool:
        pending = {name: pool.submit(_results, name, text, code) for name, text in sources.items()}
    pending.pop("README.md").result()  # its example must run, but it is no page of the site
    for name, future in pending.items():
        folder, shown = future.result()
        gallery = _cards(sources, "" if name.startswith("gallery/") else "gallery/")
        _write(name, running.with_results(sources[name], shown).replace("<!-- gallery -->", gallery))
        for figure in folder.glob("*.png"):
            shutil.copy(figure, (PAGES / name).parent)
    for name, text in reference.pages().items():
        _write(f"reference/{name}", text)
    _write("credits.md", (ROOT / "jaxgeo/datasets/README.md").read_text("utf-8"))
    for file in (DOCS / "style.css", *(INPUTS / name for name in inputs.TUTORIAL)):
        shutil.copy(file, PAGES)
    for notebook in ROOT.glob("notebooks/*.ipynb"):
        shutil.copy(notebook, PAGES / "notebooks")


if __name__ == "__main__":
    main()
