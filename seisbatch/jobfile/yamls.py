"""Read users' YAML as plain values, within size limits and without the surprises of YAML 1.1."""

import re
from pathlib import Path
from typing import Any

import yaml

from seisbatch.errors import SeisbatchError, one_line
from seisbatch.storage import limits
from seisbatch.storage.files import read_text


class _Loader(yaml.SafeLoader):
    """A safe loader that refuses a key given twice, where PyYAML would silently keep the last."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value in seen:
                raise yaml.MarkedYAMLError(
                    None, None, f"{key.value} is given twice", key.start_mark
                )
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)

    def construct_integer(self, node: yaml.ScalarNode) -> int | str:
        """Return an integer, or the text itself if it has a colon or a leading zero.

        YAML 1.1 would read the time 4:00:00 as 14400, and the account 0123 as 83.
        """
        is_decimal = ":" not in node.value and not (node.value[0] == "0" and len(node.value) > 1)
        return self.construct_yaml_int(node) if is_decimal else node.value

    def construct_truth(self, node: yaml.ScalarNode) -> bool | str:
        """Return true or false, but leave NO and ON as text, since they are codes of networks.

        A key that takes true or false still reads them so.
        """
        return node.value if node.value in ("NO", "ON") else self.construct_yaml_bool(node)


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_integer)
_Loader.add_constructor("tag:yaml.org,2002:bool", _Loader.construct_truth)

#: A list or a single value of codes, after its key or alone, in which some code has a wildcard.
_WILDCARD_CODES = re.compile(
    r"(?m)(^[ \t]*|\b(?i:networks|stations|channels):[ \t]+|^[ \t]*- )"
    r"(\[[\w*?, -]*[*?][\w*?, -]*\]|\*[\w*?]*)(?=[ \t]*(?:$|#|[,}]))"
)


def _with_quoted_codes(text: str) -> str:
    """Quote the codes in lists such as [BH?, HH?] and [*], which are not YAML as they stand."""
    return _WILDCARD_CODES.sub(
        lambda match: match[1] + re.sub(r"[\w*?-]+", r'"\g<0>"', match[2]), text
    )


def read_yaml(path: Path) -> dict[str, Any]:
    """Return the keys and values of a YAML file, with the keys in lower case."""
    text = read_text(path, limits.YAML_BYTES).replace("\N{NO-BREAK SPACE}", " ")
    values = parse(text, str(path))
    if not isinstance(values, dict | None):
        raise SeisbatchError(f"{path} is not a set of keys and values", "Write `key: value` lines.")
    return _lower_keys(values or {})


def _lower_keys(values: dict[Any, Any]) -> dict[str, Any]:
    """Return the values with their keys in lower case, except those under `environment`."""
    lowered = {str(key).lower(): value for key, value in values.items()}
    if len(lowered) < len(values):
        return values  # the key that is given twice is then refused as unknown
    return {
        key: _lower_keys(value) if isinstance(value, dict) and key != "environment" else value
        for key, value in lowered.items()
    }


def _check_size(text: str) -> None:
    """Raise `ValueError` if the YAML is nested too deeply, or holds too many values.

    This reads the parser's events, before anything is built. An alias counts as all the values that
    it stands for.
    """
    depth, total = 0, 0
    # For each list or mapping that is still open: its anchor, and the total when it began.
    open_collections: list[tuple[str | None, int]] = []
    anchor_sizes: dict[str | None, int] = {}
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.CollectionStartEvent):
            open_collections.append((event.anchor, total))
            anchor_sizes[event.anchor] = limits.YAML_VALUES  # it may not contain its own alias
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, total_before = open_collections.pop()
            anchor_sizes[anchor] = total - total_before
        total += anchor_sizes.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
        depth = max(depth, len(open_collections))
        if depth > limits.YAML_DEPTH or total > limits.YAML_VALUES:
            raise ValueError(
                f"it is beyond the limits of {limits.YAML_DEPTH} levels and "
                f"{limits.YAML_VALUES:,} values"
            )


def parse(text: str, origin: str) -> Any:
    """Return the value of a YAML text. `origin` names the text in error messages."""
    try:
        try:
            _check_size(text)
            return yaml.load(text, _Loader)
        except yaml.MarkedYAMLError:
            text = _with_quoted_codes(text)
        _check_size(text)
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        remedy = "Correct the YAML: indent with spaces, and quote text that holds : # * or ?."
        raise SeisbatchError(f"{origin}{line}: {error.problem}", remedy) from error
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise SeisbatchError(f"{origin}: {one_line(error)}", "Correct the YAML.") from error
