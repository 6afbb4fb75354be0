"""Hold what a job has written against the descriptions from which the manual is made."""

from fnmatch import fnmatchcase

from manual.outputs import described, names_in
from tests.helpers import summary, table


def _fits(name, keys):
    return any(fnmatchcase(name, pattern) for key in keys for pattern in names_in(key))


def undescribed(out):
    """Return the files of a finished job, and their columns or entries, that are not described."""
    values = summary(out)
    entries = [*described().items(), *described(values["provenance"]["settings"]["method"]).items()]
    missing = []
    for file in ["records.csv", "picks.csv", "summary.json", *values["files"]]:
        of_file = [entry for key, entry in entries if _fits(file, [key])]
        keys = [key for entry in of_file for key in entry.get("columns", ())]
        names = table(out / file) if file.endswith(".csv") else values if "json" in file else ()
        missing += [f"{file}: {name}" for name in names if not _fits(name, keys)]
        if not of_file:
            missing.append(file)
    return missing
