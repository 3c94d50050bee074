"""Copy the manual's pages to where the site is built from, add the notebooks, and typeset the mathematics as MathML."""

import re
import shutil
from pathlib import Path

from latex2mathml.converter import convert
from nbconvert import MarkdownExporter

ROOT = Path(__file__).resolve().parent.parent
PAGES = ROOT / "build" / "manual"  # the docs_dir of mkdocs.yml
LINK_TO_NOTEBOOK = re.compile(r"\]\(\.\./((?:\.\./)*notebooks/\w+)\.ipynb\)")
CODE_OR_FORMULA = re.compile(r"```.*?```|`[^`\n]*`|\$\$(?P<block>.*?)\$\$|\$(?P<inline>[^$\n]+)\$", re.DOTALL)


def typeset(found: re.Match) -> str:
    if found["block"]:
        return f'<div class="formula">{convert(found["block"], display="block")}</div>'
    if found["inline"]:
        return f"<span>{convert(found['inline'])}</span>"  # Markdown takes a bare <math> for a paragraph
    return found[0]


def add_notebook(path: Path) -> None:
    text, resources = MarkdownExporter().from_filename(str(path), {"unique_key": path.stem})
    title, rest = text.split("\n", 1)
    links = f"[Download this notebook]({path.name}), or [run it in Colab](../guides/gpu.md#in-colab)."
    files = {f"{path.stem}.md": f"{title}\n\n{links}\n{rest}".encode(), path.name: path.read_bytes()}
    for name, content in (files | resources["outputs"]).items():
        (PAGES / "notebooks" / name).write_bytes(content)


def main() -> None:
    shutil.rmtree(PAGES, ignore_errors=True)
    shutil.copytree(ROOT / "docs", PAGES)
    for page in PAGES.rglob("*.md"):
        text = LINK_TO_NOTEBOOK.sub(r"](\1.md)", page.read_text(encoding="utf-8"))
        page.write_text(CODE_OR_FORMULA.sub(typeset, text), encoding="utf-8")
    (PAGES / "notebooks").mkdir()
    for path in sorted((ROOT / "notebooks").glob("*.ipynb")):
        add_notebook(path)


if __name__ == "__main__":
    main()
