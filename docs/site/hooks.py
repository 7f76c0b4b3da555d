"""Put the examples that the pages link to into the site, which otherwise holds only docs/."""

import re
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

DOCS = Path(__file__).parents[1]
EXAMPLE_LINK = re.compile(r"\]\(\.\./(examples/[^)]+)\)")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    linked = {path for page in DOCS.glob("*.md") for path in EXAMPLE_LINK.findall(page.read_text(encoding="utf-8"))}
    for path in sorted(linked):
        files.append(File.generated(config, path, abs_src_path=str(DOCS.parent / path)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    # The site has no page for contributors, who have a checkout.
    markdown = markdown.replace("[CONTRIBUTING.md](../CONTRIBUTING.md)", "`CONTRIBUTING.md` in the repository")
    return EXAMPLE_LINK.sub(r"](\1)", markdown)
