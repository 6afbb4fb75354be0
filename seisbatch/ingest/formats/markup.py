"""Read XML one element at a time, so that a fault costs only what comes after it."""

import io
from collections.abc import Iterator
from typing import Any

from lxml import etree

from seisbatch.errors import one_line
from seisbatch.ingest.reader_warnings import warn


def elements(content: bytes, *names: str) -> Iterator[Any]:
    """Yield the elements with these names, in any namespace, each once it is complete.

    A syntax error after the first of them ends the iteration with a warning.
    """
    tags = [f"{{*}}{name}" for name in names]
    any_yielded = False
    safe_options = {"resolve_entities": False, "no_network": True, "remove_comments": True}
    try:
        for _, element in etree.iterparse(io.BytesIO(content.lstrip()), tag=tags, **safe_options):
            any_yielded = True
            yield element
    except etree.XMLSyntaxError as error:
        if not any_yielded:
            raise
        warn(f"the rest of it is passed over ({one_line(error)})")


def name_of(element: Any) -> str:
    """Return an element's tag without its namespace."""
    return etree.QName(element).localname


def text_of(element: Any) -> bytes:
    """Return an element serialised as XML."""
    return etree.tostring(element, with_tail=False)
