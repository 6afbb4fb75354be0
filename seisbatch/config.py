"""Read a user's YAML into validated settings, or say which key is wrong and what was meant."""

import difflib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import BaseModel, ValidationError

from seisbatch.errors import SeisbatchError, one_line
from seisbatch.files import bundled, read_text

Model = TypeVar("Model", bound=BaseModel)


class _Loader(yaml.SafeLoader):
    """Refuses a key given twice, where YAML would silently keep the last."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value in seen:
                raise yaml.MarkedYAMLError(
                    None, None, f"{key.value} is given twice", key.start_mark
                )
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)

    def construct_whole(self, node: yaml.ScalarNode) -> int | str:
        """YAML 1.1 would read the time 4:00:00 as 14400, and the account 0123 as 83."""
        plain = ":" not in node.value and not (node.value[0] == "0" and len(node.value) > 1)
        return self.construct_yaml_int(node) if plain else node.value


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_whole)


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


def read_yaml(path: Path) -> dict[str, Any]:
    values = _parse(read_text(path), str(path))
    if not isinstance(values, dict | None):
        raise SeisbatchError(f"{path} is not a set of keys and values", "Write `key: value` lines.")
    return values or {}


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
        place[last] = _parse(text, f"{option} {assignment}")


def validate(model: type[Model], values: dict[str, Any], origin: str) -> Model:
    sections = {name for name, field in model.model_fields.items() if _is_section(field.annotation)}
    # A heading with all its keys commented out reads as null.
    values = {
        key: value for key, value in values.items() if value is not None or key not in sections
    }
    try:
        return model.model_validate(values)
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


def _parse(text: str, origin: str) -> Any:
    try:
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        remedy = "Correct the YAML: indent with spaces, and quote text that holds : or #."
        raise SeisbatchError(f"{origin}{line}: {error.problem}", remedy) from error
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise SeisbatchError(f"{origin}: {one_line(error)}", "Correct the YAML.") from error
