"""What the site needs so that pages written for a repository's viewer look and link the same in it."""

import re
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

DOCS = Path(__file__).parents[1]
EXAMPLE_LINK = re.compile(r"\]\(\.\./(examples/[^)]+)\)")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the examples that the pages link to, since the site otherwise holds only docs/."""
    linked = {path for page in DOCS.glob("*.md") for path in EXAMPLE_LINK.findall(page.read_text(encoding="utf-8"))}
    for path in sorted(linked):
        files.append(File.generated(config, path, abs_src_path=str(DOCS.parent / path)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    # The site has no page for contributors, who have a checkout.
    markdown = markdown.replace("[CONTRIBUTING.md](../CONTRIBUTING.md)", "`CONTRIBUTING.md` in the repository")
    """Point links at those copies. In a table's code, a bar needs no backslash here, and would show it."""
    markdown = EXAMPLE_LINK.sub(r"](\1)", markdown)
    return re.sub(r"^\|.*", lambda row: row[0].replace("\\|", "|"), markdown, flags=re.MULTILINE)
