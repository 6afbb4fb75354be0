"""Turn a user's values into validated settings, or say which key is wrong and what was meant."""

import difflib
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args, get_origin

from pydantic import BaseModel, ValidationError

from seisbatch.errors import SeisbatchError
from seisbatch.jobfile import yamls
from seisbatch.storage.files import bundled

Model = TypeVar("Model", bound=BaseModel)


def bundled_names(folder: str) -> list[str]:
    return sorted(path.stem for path in bundled(folder).glob("*.yaml"))


def locate(name: str, folder: str, what: str) -> Path:
    """A path as given, or else the bundled file of that name."""
    if Path(name).is_file():
        return Path(name)
    if name in (names := bundled_names(folder)):
        return bundled(folder) / f"{name}.yaml"
    raise SeisbatchError(
        f"There is no {what} file or bundled {what} named {name!r}",
        f"{suggestion(name, names)}The bundled ones are {', '.join(names)}.",
    )


def suggestion(word: str, known: Sequence[str]) -> str:
    close = difflib.get_close_matches(word.lower(), known, n=1)
    return f"Did you mean {close[0]}? " if close else ""


def _as_meant(annotation: Any, value: Any) -> Any:
    """A choice in any letter case, and a number with a decimal comma."""
    if _is_section(annotation) and isinstance(value, dict):
        fields = annotation.model_fields
        # A heading with all its keys commented out reads as null.
        return {
            key: _as_meant(fields[key].annotation, own) if key in fields else own
            for key, own in value.items()
            if own is not None or key not in fields or not _is_section(fields[key].annotation)
        }
    if isinstance(value, str):
        if get_origin(annotation) is Literal:
            return next((c for c in get_args(annotation) if c.lower() == value.lower()), value)
        if annotation is float and re.fullmatch(r"-?(0,\d+|\d+,(\d{1,2}|\d{4,}))", value):
            return value.replace(",", ".")  # 1,000 could also be a thousand, and stays an error
    return value


def override(values: dict[str, Any], assignments: Sequence[str], option: str = "--set") -> None:
    """Apply `section.key=value` texts, whose values are YAML."""
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals or not key.strip():
            raise SeisbatchError(
                f"{option} {assignment} has no value", f"Write {option} key=value."
            )
        *sections, last = key.strip().split(".")
        place = values
        for section in sections:
            if not isinstance(place.get(section), dict):
                place[section] = {}
            place = place[section]
        place[last] = yamls.parse(text, f"{option} {assignment}")


def validate(model: type[Model], values: dict[str, Any], origin: str) -> Model:
    try:
        return model.model_validate(_as_meant(model, values))
    except ValidationError as invalid:
        error = invalid.errors()[0]
        key = ".".join(part for part in error["loc"] if isinstance(part, str))
        if error["type"] in ("extra_forbidden", "invalid_key"):
            wrong, value = ".".join(map(str, error["loc"])), error["input"]
            while isinstance(value, dict) and value:
                inner, value = next(iter(value.items()))
                wrong = f"{wrong}.{inner}"
            remedy = f"The nearest key is {_nearest(wrong, model)}."
            raise SeisbatchError(f"{origin}: there is no key {wrong}", remedy) from invalid
        problem = error["msg"].removeprefix("Value error, ")
        given = "" if isinstance(error["input"], dict) else f" is {error['input']!r}"
        cause = f"{origin}: {key}{given}{': ' * bool(key)}{problem[0].lower()}{problem[1:]}"
        raise SeisbatchError(
            cause, f"Correct it. {dict(keys(model)).get(key, '')}".strip()
        ) from invalid


def keys(model: type[BaseModel], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Every dotted key, with its description."""
    for name, field in model.model_fields.items():
        if _is_section(field.annotation):
            yield from keys(field.annotation, f"{prefix}{name}.")  # type: ignore[arg-type]
        else:
            yield prefix + name, " ".join((field.description or "").split())


def _is_section(annotation: Any) -> bool:
    return isinstance(annotation, type) and issubclass(annotation, BaseModel)


def _nearest(wrong: str, model: type[BaseModel]) -> str:
    """The right name may also have been put under the wrong heading, or under none."""

    def likeness(key: str) -> float:
        pairs = ((wrong, key), (wrong.rpartition(".")[2], key.rpartition(".")[2]))
        return sum(difflib.SequenceMatcher(None, a.lower(), b).ratio() for a, b in pairs)

    return max(dict(keys(model)), key=likeness)
