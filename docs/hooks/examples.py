"""A MkDocs hook that puts the examples into the site, so that the pages' links to them work."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]


def on_files(files: Files, config: Any) -> None:
    for path in sorted((ROOT / "examples").rglob("*")):
        if path.suffix in (".py", ".csv", ".toml"):
            place = path.relative_to(ROOT).as_posix()
            files.append(File.generated(config, place, abs_src_path=str(path)))


def on_page_markdown(markdown: str, **_: Any) -> str:
    """In the repository the examples lie beside the docs, and in the site they lie inside."""
    return re.sub(r"\]\(\.\./((?:\.\./)*examples/)", r"](\1", markdown)
