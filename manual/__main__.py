"""Build the manual as a site in build/site, which opens without a server or a network."""

import re
import shutil
from pathlib import Path

from sphinx.cmd.build import build_main

from manual import notebook, reference

_ROOT = Path(__file__).parents[1]
_SOURCES, _SITE = _ROOT / "build" / "manual", _ROOT / "build" / "site"
#: The pages, under the headings of the site's menu.
_MENU = {
    "First steps": "example notebook reading-a-report glossary",
    "Studies": "studies/transition-zone studies/core studies/moho studies/surface-waves "
    "studies/local-picks",
    "Tasks": "fetch your-data results review clusters upgrading",
    "Methods and their accuracy": "false-picks controls ss reflectors onset arrays seisbench pmp "
    "surface-qc speed",
    "Reference": "reference/* formats adding-a-method",
}
_LINK_TO_SOURCE = re.compile(r"\[([^\]]+)\]\(\.\./((?:jobs|slurm|seisbatch|recipes)[^)]*)\)")


def _home_page() -> str:
    """Return the README, followed by the site's menu."""
    parts = [(_ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")]
    for caption, pages in _MENU.items():
        listed = "\n".join(pages.split())
        parts.append(f"```{{toctree}}\n:caption: {caption}\n:hidden:\n:glob:\n\n{listed}\n```")
    return "\n\n".join(parts)


def _for_the_site(text: str, page: Path) -> str:
    """Return a page without its links into the source tree, which is no part of the site.

    A link to the descriptions of files and columns leads to the page that is made from them.
    """

    def replaced(link: re.Match[str]) -> str:
        words, path = link.groups()
        if not (_ROOT / path).exists():
            raise SystemExit(f"{page.name} links to {path}, which does not exist.")
        if path.endswith("outputs.yaml"):
            package = Path(path).parent.name
            return f"[{words}](reference/files{'' if package == 'engine' else f'-{package}'}.md)"
        return f"`{path}`" if words.strip("`/") in path else f"{words} (in `{path}`)"

    return _LINK_TO_SOURCE.sub(replaced, text).replace(
        f"({notebook.NOTEBOOK.name})", "(notebook.md)"
    )


def main() -> int:
    """Put all pages into one folder and run Sphinx on it. A broken link is an error."""
    for folder in (_SOURCES, _SITE):
        shutil.rmtree(folder, ignore_errors=True)
    shutil.copytree(_ROOT / "docs", _SOURCES)
    (_SOURCES / "index.md").write_text(_home_page(), encoding="utf-8")
    for page in _SOURCES.rglob("*.md"):
        page.write_text(_for_the_site(page.read_text(encoding="utf-8"), page), encoding="utf-8")
    download = f"\n\n[Download this notebook]({notebook.NOTEBOOK.name})."
    made = {
        "notebook.md": notebook.as_markdown(notebook.executed()) + download,
        **reference.pages(),
    }
    (_SOURCES / "reference").mkdir()
    for name, text in made.items():
        (_SOURCES / name).write_text(text, encoding="utf-8")
    options = "--quiet", "--fail-on-warning", "--conf-dir", Path(__file__).parent
    return build_main([*map(str, (*options, _SOURCES, _SITE))])


if __name__ == "__main__":
    raise SystemExit(main())
