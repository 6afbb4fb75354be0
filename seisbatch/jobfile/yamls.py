"""Users' YAML as plain values, within limits, and without the surprises of YAML 1.1."""

from pathlib import Path
from typing import Any

import yaml

from seisbatch.errors import SeisbatchError, one_line
from seisbatch.storage import limits
from seisbatch.storage.files import read_text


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


def read_yaml(path: Path) -> dict[str, Any]:
    values = parse(read_text(path, limits.YAML_BYTES).replace("\N{NO-BREAK SPACE}", " "), str(path))
    if not isinstance(values, dict | None):
        raise SeisbatchError(f"{path} is not a set of keys and values", "Write `key: value` lines.")
    return _lower_keys(values or {})


def _lower_keys(values: dict[Any, Any]) -> dict[str, Any]:
    """Keys in any letter case, but for the names of environment variables."""
    lowered = {str(key).lower(): value for key, value in values.items()}
    if len(lowered) < len(values):
        return values  # the key that is given twice is then refused as unknown
    return {
        key: _lower_keys(value) if isinstance(value, dict) and key != "environment" else value
        for key, value in lowered.items()
    }


def _check_size(text: str) -> None:
    """From the stream of events, before anything is built. An alias counts as all that it names."""
    depth, total = 0, 0
    opened: list[tuple[str | None, int]] = []
    sizes: dict[str | None, int] = {}
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, total))
            sizes[event.anchor] = limits.YAML_VALUES  # it may not name itself
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = opened.pop()
            sizes[anchor] = total - before
        total += sizes.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
        depth = max(depth, len(opened))
        if depth > limits.YAML_DEPTH or total > limits.YAML_VALUES:
            raise ValueError(
                f"it is beyond the limits of {limits.YAML_DEPTH} levels and "
                f"{limits.YAML_VALUES:,} values"
            )


def parse(text: str, origin: str) -> Any:
    try:
        _check_size(text)
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        remedy = "Correct the YAML: indent with spaces, and quote text that holds : or #."
        raise SeisbatchError(f"{origin}{line}: {error.problem}", remedy) from error
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise SeisbatchError(f"{origin}: {one_line(error)}", "Correct the YAML.") from error
