"""Read XML one element at a time, so that a fault costs only what comes after it."""

import io
from collections.abc import Iterator
from typing import Any

from lxml import etree

from seisbatch.errors import one_line
from seisbatch.ingest.reader_warnings import warn


def elements(content: bytes, *names: str) -> Iterator[Any]:
    """The elements of these names in any namespace, each once it is complete."""
    tags, found = [f"{{*}}{name}" for name in names], False
    safely = {"resolve_entities": False, "no_network": True, "remove_comments": True}
    try:
        for _, element in etree.iterparse(io.BytesIO(content.lstrip()), tag=tags, **safely):
            found = True
            yield element
    except etree.XMLSyntaxError as error:
        if not found:
            raise
        warn(f"the rest of it is passed over ({one_line(error)})")


def name_of(element: Any) -> str:
    return etree.QName(element).localname


def text_of(element: Any) -> bytes:
    return etree.tostring(element, with_tail=False)
