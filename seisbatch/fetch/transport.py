"""Send one HTTP request, and follow its redirects without giving secrets to another centre."""

import html
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any
from urllib.parse import urljoin, urlsplit

import requests
from requests.auth import HTTPDigestAuth

import seisbatch
from seisbatch.fetch.providers import is_url, same_centre

_MAX_REDIRECTS = 5
_WORDS_SHOWN = 300


@dataclass(frozen=True)
class Reply:
    """What came back. A `status` of 0 means that nothing did, and `content` then says why."""

    status: int
    content: bytes
    retry_after_s: float = 0.0

    @property
    def words(self) -> str:
        """Return the centre's own words on one line, without markup or its notes on usage."""
        text = self.content[:20_000].decode("utf-8", "replace")
        text = re.sub(r"(?is)<(head|script|style)\b.*?</\1>|<[^>]*>", " ", text)
        text = html.unescape(text).partition("Usage details")[0]
        printable = "".join(letter if letter.isprintable() else " " for letter in text)
        return " ".join(printable.split())[:_WORDS_SHOWN]


class LeavesCentre(Exception):
    """A request with a login or a token was redirected to the other centre at `address`."""

    def __init__(self, address: str) -> None:
        super().__init__(address)
        self.address = address


def _anonymous(request: Any) -> Any:
    """Leave a request as it is. Without this, `requests` would take a login from ~/.netrc."""
    return request


def send(
    session: requests.Session,
    url: str,
    timeout_s: float,
    *,
    query: Mapping[str, str] | None = None,
    body: bytes | None = None,
    login: tuple[str, str] | None = None,
    is_secret: bool = False,
) -> Reply:
    """Return the reply to a GET of `query`, or to a POST of `body`, which may be `is_secret`.

    A redirected POST stays one, since FDSN services take no bulk request in any other way.
    """
    target = url
    for _ in range(_MAX_REDIRECTS + 1):
        try:
            response = session.request(
                "GET" if body is None else "POST",
                target,
                params=None if urlsplit(target).query else query,
                data=body,
                # Each request has a handler of its own, so that no refusal outlives it.
                auth=HTTPDigestAuth(*login) if login else _anonymous,
                headers={"User-Agent": f"seisbatch/{seisbatch.__version__}"},
                timeout=timeout_s,
                allow_redirects=False,
            )
        except requests.Timeout:
            return Reply(0, f"no reply within {timeout_s:g} s".encode())
        except (requests.RequestException, ValueError) as error:
            return Reply(0, _cause_of(error).encode())
        if not response.is_redirect:
            retry_after = response.headers.get("Retry-After", "")
            retry_after_s = float(retry_after) if retry_after.isdecimal() else 0.0
            return Reply(response.status_code, response.content, retry_after_s)
        target = urljoin(target, response.headers["Location"])
        if not is_url(target) or "@" in urlsplit(target).netloc:
            return Reply(0, b"it redirects to an address that cannot be used")
        if (login or is_secret) and not same_centre(url, target):
            raise LeavesCentre(target.partition("/fdsnws")[0])
    return Reply(0, b"it redirects without end")


def _cause_of(error: BaseException) -> str:
    """Return the first cause of an error, which `requests` wraps in several others."""
    while cause := error.__cause__ or error.__context__:
        error = cause
    return str(getattr(error, "strerror", None) or error).replace("<", "(").replace(">", ")")
