"""One data centre, asked politely: one connection, and pauses whenever it fails or asks for
them."""

import io
import netrc
import os
import time
import urllib.request
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any
from urllib.parse import urlsplit

from obspy.clients.fdsn import Client
from obspy.clients.fdsn.header import URL_MAPPINGS

import seisbatch
from seisbatch.errors import SeisbatchError, one_line
from seisbatch.jobfile.checking import suggestion
from seisbatch.jobfile.keys import Fetch

USER, PASSWORD = "SEISBATCH_FDSN_USER", "SEISBATCH_FDSN_PASSWORD"

_NO_DATA, _TOO_LARGE, _REFUSED = (204, 404), (413, 414), (400, 401, 403, 501)
_LONGEST_PAUSE_S = 600.0
#: So many requests in a row that fail through all their tries mean that the centre is down.
_GIVE_UP = 4


class TooLarge(Exception):
    """The centre wants the request split."""


class Failed(Exception):
    """`status` is that of the last reply, or 0 if none came."""

    def __init__(self, status: int, cause: str) -> None:
        super().__init__(f"HTTP {status}: {cause}" if status >= 300 else cause)
        self.status = status

    @property
    def refused(self) -> bool:
        return self.status in _REFUSED


class _Watcher(urllib.request.BaseHandler):
    """Keeps what ObsPy's errors leave out."""

    handler_order = 100
    status, wait_s = 0, 0.0

    def http_response(self, request: Any, response: Any) -> Any:
        asked = response.headers.get("Retry-After", "")
        self.status, self.wait_s = response.status, float(asked) if asked.isdigit() else 0.0
        return response

    https_response = http_response


def address_of(provider: str) -> str:
    """Checks the provider without asking it anything."""
    if "@" in provider:
        raise SeisbatchError(
            "The provider's address holds a user name or a password, which would end up in logs",
            f"Leave them out, and put them in ~/.netrc or in {USER} and {PASSWORD}.",
        )
    if known := URL_MAPPINGS.get({"IRIS": "EARTHSCOPE"}.get(provider.upper(), provider.upper())):
        return str(known)
    if urlsplit(provider).scheme in ("http", "https") and urlsplit(provider).hostname:
        return provider.rstrip("/").removesuffix("/fdsnws")
    names = sorted(URL_MAPPINGS)
    raise SeisbatchError(
        f"There is no provider named {provider!r}",
        f"{suggestion(provider, [name.lower() for name in names])}Give an address such as "
        f"https://example.org, or one of {', '.join(names)}.",
    )


def _credentials(host: str) -> tuple[str | None, str | None]:
    """A default entry of ~/.netrc is for other purposes, and is never sent."""
    if USER in os.environ and PASSWORD in os.environ:
        return os.environ[USER], os.environ[PASSWORD]
    try:
        user, _, password = netrc.netrc().hosts.get(host, (None, None, None))
    except FileNotFoundError:
        return None, None
    except netrc.NetrcParseError:  # its message may quote the password
        remedy = "Correct it, and let only yourself read it (chmod 600)."
        raise SeisbatchError("~/.netrc cannot be used", remedy) from None
    return user, password


class Centre:
    """Only a centre that is asked for waveforms is given the user's credentials."""

    def __init__(self, provider: str, settings: Fetch, *, waveforms: bool = False) -> None:
        self.address, self._settings = address_of(provider), settings
        user, password = (
            _credentials(urlsplit(self.address).hostname or "") if waveforms else (None, None)
        )
        name = provider if provider.upper() in URL_MAPPINGS else self.address
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                # Discovery would open several connections at once, for parameters that are
                # standard.
                self._client = Client(
                    name,
                    user=user,
                    password=password,
                    user_agent=f"seisbatch/{seisbatch.__version__} (ObsPy)",
                    timeout=settings.timeout_s,
                    _discover_services=False,
                )
        except ValueError as error:
            raise SeisbatchError(one_line(error), "Check the provider's address.") from error
        self._watcher, self._failures = _Watcher(), 0
        self._client._url_opener.add_handler(self._watcher)
        self.has_credentials, self.received = bool(user), Counter[str]()

    def ask_twice(self, service: str, check: Callable[[bytes], object], **query: Any) -> bytes:
        """For a list on which all else depends: that it is empty is believed the second time."""
        return self.ask(service, check, **query) or self.ask(service, check, **query)

    def ask(self, service: str, check: Callable[[bytes], object] = len, **query: Any) -> bytes:
        """The reply of `get_events`, `get_stations` or `get_waveforms_bulk`; empty if it has no
        data.

        `check` raises if a reply is not what was asked for, or was cut short.
        """
        for attempt in range(self._settings.tries):
            if attempt:
                pause_s = max(self._watcher.wait_s, self._settings.pause_s * 3 ** (attempt - 1))
                time.sleep(min(pause_s, _LONGEST_PAUSE_S))
            self._watcher.status, self._watcher.wait_s, reply = 0, 0.0, io.BytesIO()
            try:
                getattr(self._client, service)(filename=reply, **query)
                content = reply.getvalue()
                self.received[service] += len(content)
                if content:
                    check(content)
            except Exception as error:  # of ObsPy, of HTTP, of the socket, or of the check
                status, content = self._watcher.status, b""
                if status in _TOO_LARGE:
                    raise TooLarge from None
                if status not in _NO_DATA:
                    fault = Failed(status, one_line(error).partition("<")[0][:160])
                    if fault.refused:
                        raise fault from None
                    continue
            self._failures = 0
            return content
        self._failures += 1
        if self._failures >= _GIVE_UP:
            raise SeisbatchError(
                f"{self.address} keeps failing ({fault})",
                "Run the same command later; what was fetched is kept.",
            )
        raise fault
