"""The reference pages, as Markdown: every command, key, file, column and public function."""

import json
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any

import typer

from manual import outputs
from seisbatch.cli.main import app
from seisbatch.cluster.profile import Profile, load_profile
from seisbatch.engine.job import load_settings
from seisbatch.jobfile import checking

#: The title of each bundled method's pages.
METHODS = {
    "ss": "SS and PP precursors",
    "onset": "Onsets and core phases",
    "pmp": "PmP and the Moho",
    "surface": "Surface waves",
}
#: These modules are the Python interface, by page.
MODULES = {
    "Using seisbatch from Python": ["api", "errors"],
    "Writing a method": [
        *("methods.base", "methods.windows", "methods.results", "methods.common", "methods.claims"),
        *("methods.learning", "methods.viewer", "methods.verdicts", "testing", "jobfile.keys"),
    ],
    "What a method builds on": [
        *("core.records", "core.times", "core.columns", "core.qvalues", "core.controls"),
        *("dsp.batch", "dsp.ground", "report.page", "report.views", "engine.job"),
    ],
}


def pages() -> dict[str, str]:
    """Return the text of each page, by its path in the site."""
    made = {
        "reference/commands.md": commands(),
        "reference/keys-profile.md": profile_keys(),
        "reference/files.md": files(None),
    }
    for method in METHODS:
        made[f"reference/keys-{method}.md"] = job_keys(method)
        made[f"reference/files-{method}.md"] = files(method)
    for name, (title, modules) in zip(("api", "methods", "support"), MODULES.items(), strict=True):
        blocks = (
            f"## `seisbatch.{module}`\n\n```{{eval-rst}}\n.. automodule:: seisbatch.{module}\n```"
            for module in modules
        )
        made[f"reference/python-{name}.md"] = "\n\n".join([f"# {title}", *blocks])
    return made


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join(
        "| " + " | ".join(" ".join(cell.split()) for cell in row) + " |" for row in lines
    )


def _code(*names: str) -> str:
    return ", ".join(f"`{name}`" for name in names)


def commands() -> str:
    """Return the page of all commands and their options."""
    parts = ["# Commands", "`seisbatch COMMAND --help` prints the same."]
    group: Any = typer.main.get_command(app)
    for name, command in group.commands.items():
        rows = [
            (_code(*option.opts, *option.secondary_opts), (option.help or "").replace("*", r"\*"))
            if option.opts[0].startswith("-")
            else (_code(option.metavar or option.name.upper()), option.help or "")
            for option in command.params
        ]
        parts += [f"## `seisbatch {name}`", command.help, _table(("Option", "Meaning"), rows)]
    return "\n\n".join(parts)


def _key_tables(model: Any, values: dict[str, dict[str, Any]]) -> list[str]:
    """Return a table for each group of keys. `values` holds the keys of each job or profile."""
    by_group: dict[str, list[tuple[str, str, str]]] = {}
    for key, description in checking.keys(model):
        holders: dict[str, list[str]] = {}
        for name, settings in values.items():
            value = reduce(lambda section, part: section[part], key.split("."), settings)
            holders.setdefault(json.dumps(value), []).append(name)
        defaults = [
            _code(value) + (f" ({', '.join(names)})" if len(holders) > 1 else "")
            for value, names in holders.items()
        ]
        group = f"Under `{key.partition('.')[0]}`" if "." in key else "At the top"
        row = _code(key), "<br>".join(defaults), description.replace("*", r"\*")
        by_group.setdefault(group, []).append(row)
    return [
        f"## {group}\n\n{_table(('Key', 'Default', 'Meaning'), rows)}"
        for group, rows in by_group.items()
    ]


def job_keys(method: str) -> str:
    """Return the page of a method's keys, with their values in its bundled jobs."""
    jobs = {name: load_settings(name) for name in checking.bundled_names("jobs")}
    jobs = {name: settings for name, settings in jobs.items() if settings.method == method}
    values = {
        name: settings.model_dump(mode="json")
        | {"fetch": settings.fetch_settings().model_dump(mode="json")}
        for name, settings in jobs.items()
    }
    introduction = (
        f"These are the keys of {_code(*jobs)}. Write one in a job file, or give it as "
        "`--set key=value`. `seisbatch keys JOB` prints the values in force."
    )
    tables = _key_tables(type(next(iter(jobs.values()))), values)
    return "\n\n".join([f"# Keys: {METHODS[method]}", introduction, *tables])


def profile_keys() -> str:
    """Return the page of a site profile's keys."""
    introduction = "Write one in a [profile](../clusters.md#profiles), or as `--site key=value`."
    tables = _key_tables(Profile, {"": load_profile(None, ()).model_dump(mode="json")})
    return "\n\n".join(["# Keys: a site's profile", introduction, *tables])


def files(method: str | None) -> str:
    """Return the page of the files and columns that a method adds, or of those of every job."""
    parts = ["# Files: every job", "A value that does not apply is empty."]
    if method:
        introduction = "These come in addition to the [files and columns of every job](files.md)."
        parts = [f"# Files: {METHODS[method]}", introduction]
    for key, described in outputs.described(method).items():
        parts += [f"## {_code(*outputs.names_in(key))}", described.get("about", "")]
        rows = [
            (_code(*outputs.names_in(names)), meaning)
            for names, meaning in described.get("columns", {}).items()
        ]
        if rows:
            parts.append(_table(("Entry" if key.endswith(".json") else "Column", "Meaning"), rows))
    return "\n\n".join(parts)
