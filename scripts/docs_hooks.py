"""For `make docs`: the files outside docs/ and the tutorial become pages, and formulas become MathML."""

import html
import json
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

_ROOT = Path(__file__).parents[1]


def on_files(files: Files, config: Any) -> Files:
    for source, page in (("README.md", "index.md"), ("CONTRIBUTING.md", "contributing.md")):
        text = (_ROOT / source).read_text(encoding="utf-8").replace("](docs/", "](")
        files.append(File.generated(config, page, content=text.replace("](CONTRIBUTING.md)", "](contributing.md)")))
    cells = json.loads((_ROOT / "docs" / "tutorial.ipynb").read_text(encoding="utf-8"))["cells"]
    parts = [
        ("```python\n{}\n```" if cell["cell_type"] == "code" else "{}").format("".join(cell["source"]))
        for cell in cells
    ]
    files.append(
        File.generated(config, "tutorial.md", content="\n\n".join([*parts, "[As a notebook](./tutorial.ipynb)"]))
    )
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return markdown.replace("](tutorial.ipynb)", "](tutorial.md)")


def on_page_content(content: str, **_: Any) -> str:
    def typeset(match: re.Match[str]) -> str:
        return str(convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline"))

    return re.sub(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', typeset, content, flags=re.DOTALL)
