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
    """Return the names of the YAML files in a folder that comes with seisbatch, such as `jobs`."""
    return sorted(path.stem for path in bundled(folder).glob("*.yaml"))


def locate(name: str, folder: str, what: str) -> Path:
    """Return the file at the path `name`, or else the bundled file of that name in `folder`.

    `what` names the kind of file in the error that is raised if there is neither.
    """
    if Path(name).is_file():
        return Path(name)
    names = bundled_names(folder)
    if name in names:
        return bundled(folder) / f"{name}.yaml"
    raise SeisbatchError(
        f"There is no {what} file or bundled {what} named {name!r}",
        f"{suggestion(name, names)}The bundled ones are {', '.join(names)}.",
    )


def suggestion(word: str, known: Sequence[str]) -> str:
    """Return "Did you mean ...? " with the nearest of the `known` words, or "" if none is near."""
    matches = difflib.get_close_matches(word.lower(), known, n=1)
    return f"Did you mean {matches[0]}? " if matches else ""


def _normalised(annotation: Any, value: Any) -> Any:
    """Return a value with its choices in their proper case, and its decimal commas as points.

    `annotation` is the type that the value should have. Groups of keys are treated recursively.
    """
    if _is_key_group(annotation) and isinstance(value, dict):
        fields = annotation.model_fields
        normalised = {}
        for key, given in value.items():
            if key not in fields:
                normalised[key] = given
            # A heading with all its keys commented out reads as null, and is left out.
            elif given is not None or not _is_key_group(fields[key].annotation):
                normalised[key] = _normalised(fields[key].annotation, given)
        return normalised
    if isinstance(value, str):
        if get_origin(annotation) is Literal:
            choices = [choice for choice in get_args(annotation) if isinstance(choice, str)]
            return next((choice for choice in choices if choice.lower() == value.lower()), value)
        if annotation is float and re.fullmatch(r"-?(0,\d+|\d+,(\d{1,2}|\d{4,}))", value):
            return value.replace(",", ".")  # 1,000 could also be a thousand, and stays an error
    return value


def override(values: dict[str, Any], assignments: Sequence[str], option: str = "--set") -> None:
    """Apply assignments of the form `section.key=value` to `values`, in place.

    Each value is read as YAML. `option` is the command-line option that errors name.
    """
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals or not key.strip():
            raise SeisbatchError(
                f"{option} {assignment} has no value", f"Write {option} key=value."
            )
        *headings, last_name = key.strip().split(".")
        group = values
        for heading in headings:
            if not isinstance(group.get(heading), dict):
                group[heading] = {}
            group = group[heading]
        group[last_name] = yamls.parse(text, f"{option} {assignment}")


def validate(model: type[Model], values: dict[str, Any], origin: str) -> Model:
    """Return the values as an instance of `model`.

    Raises:
        SeisbatchError: A key is unknown, or its value is wrong. The message begins with `origin`,
            and gives the nearest known key or the description of the key.
    """
    try:
        return model.model_validate(_normalised(model, values))
    except ValidationError as invalid:
        error = invalid.errors()[0]
        key = ".".join(part for part in error["loc"] if isinstance(part, str))
        if error["type"] in ("extra_forbidden", "invalid_key"):
            unknown_key = ".".join(map(str, error["loc"]))
            value = error["input"]
            while isinstance(value, dict) and value:
                inner, value = next(iter(value.items()))
                unknown_key = f"{unknown_key}.{inner}"
            remedy = f"The nearest key is {_nearest_key(unknown_key, model)}."
            raise SeisbatchError(f"{origin}: there is no key {unknown_key}", remedy) from invalid
        problem = error["msg"].removeprefix("Value error, ")
        given = "" if isinstance(error["input"], dict) else f" is {error['input']!r}"
        separator = ": " if key else ""
        cause = f"{origin}: {key}{given}{separator}{problem[0].lower()}{problem[1:]}"
        description = dict(keys(model)).get(key, "")
        raise SeisbatchError(cause, f"Correct it. {description}".strip()) from invalid


def keys(model: type[BaseModel], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Yield the dotted name of every key of `model`, with its description on one line."""
    for name, field in model.model_fields.items():
        if _is_key_group(field.annotation):
            yield from keys(field.annotation, f"{prefix}{name}.")  # type: ignore[arg-type]
        else:
            yield prefix + name, " ".join((field.description or "").split())


def _is_key_group(annotation: Any) -> bool:
    return isinstance(annotation, type) and issubclass(annotation, BaseModel)


def _nearest_key(unknown_key: str, model: type[BaseModel]) -> str:
    """Return the key of `model` that is most like an unknown one.

    The last parts of the names are also compared alone, since the right name may have been put
    under the wrong heading, or under none.
    """

    def similarity(key: str) -> float:
        pairs = ((unknown_key, key), (unknown_key.rpartition(".")[2], key.rpartition(".")[2]))
        return sum(
            difflib.SequenceMatcher(None, given.lower(), known).ratio() for given, known in pairs
        )

    return max(dict(keys(model)), key=similarity)
