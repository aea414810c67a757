"""MkDocs' hooks. A page's link to a file of the repository leads to a copy of it in the site."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
OUTSIDE = re.compile(r"\]\(\.\./([\w/.]+)\)")


def on_files(files: Files, config: Any) -> Files:
    pages = files.documentation_pages()
    for name in sorted({name for page in pages for name in OUTSIDE.findall(page.content_string)}):
        content = (ROOT / name).read_text("utf-8")
        if name.endswith(".py"):
            content = f"# {name}\n\n````python\n{content}````\n"
        files.append(File.generated(config, _place(name), content=content))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return OUTSIDE.sub(lambda link: f"]({_place(link[1])})", markdown)


def _place(name: str) -> str:
    return f"files/{name}" + ".md" * name.endswith(".py")
