"""MkDocs hooks: the README as the first page, and equations as MathML, which needs no script."""

import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File

EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files: Any, config: Any) -> None:
    readme = (Path(__file__).parents[1] / "README.md").read_text("utf-8")
    readme = re.sub(r"\[([^]]+)\]\((?!docs/)[^)]+\)", r"\1", readme)  # files outside the site
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))


def on_page_content(content: str, **_: Any) -> str:
    def mathml(found: re.Match[str]) -> str:
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    return EQUATION.sub(mathml, content)
