"""Send requests to a data centre politely: one at a time, with pauses if it fails or asks."""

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

#: These environment variables may hold the credentials for restricted data.
USER = "SEISBATCH_FDSN_USER"
PASSWORD = "SEISBATCH_FDSN_PASSWORD"

_NO_DATA_STATUSES = (204, 404)
_TOO_LARGE_STATUSES = (413, 414)
_REFUSED_STATUSES = (400, 401, 403, 501)
_LONGEST_PAUSE_S = 600.0
#: If this many requests in a row fail in all their tries, the centre is taken to be down.
_MAX_FAILURES_IN_A_ROW = 4


class TooLarge(Exception):
    """The centre finds the request too large, so it must be split."""


class Failed(Exception):
    """A request was refused, or failed in all its tries.

    `status` is the HTTP status of the last reply, or 0 if none came.
    """

    def __init__(self, status: int, cause: str) -> None:
        super().__init__(f"HTTP {status}: {cause}" if status >= 300 else cause)
        self.status = status

    @property
    def refused(self) -> bool:
        """Return whether the centre refused the request, so that trying it again is of no use."""
        return self.status in _REFUSED_STATUSES


class _StatusRecorder(urllib.request.BaseHandler):
    """Records the status and the Retry-After of the last reply, which ObsPy's errors leave out."""

    handler_order = 100
    status = 0
    retry_after_s = 0.0

    def http_response(self, request: Any, response: Any) -> Any:
        retry_after = response.headers.get("Retry-After", "")
        self.status = response.status
        self.retry_after_s = float(retry_after) if retry_after.isdigit() else 0.0
        return response

    https_response = http_response


def address_of(provider: str) -> str:
    """Return the base URL of a provider, which is given by name or by URL. Nothing is sent.

    Raises:
        SeisbatchError: The provider is unknown, or its URL holds credentials.
    """
    if "@" in provider:
        raise SeisbatchError(
            "The provider's address holds a user name or a password, which would end up in logs",
            f"Leave them out, and put them in ~/.netrc or in {USER} and {PASSWORD}.",
        )
    current_name = "EARTHSCOPE" if provider.upper() == "IRIS" else provider.upper()
    if address := URL_MAPPINGS.get(current_name):
        return str(address)
    if urlsplit(provider).scheme in ("http", "https") and urlsplit(provider).hostname:
        return provider.rstrip("/").removesuffix("/fdsnws")
    names = sorted(URL_MAPPINGS)
    raise SeisbatchError(
        f"There is no provider named {provider!r}",
        f"{suggestion(provider, [name.lower() for name in names])}Give an address such as "
        f"https://example.org, or one of {', '.join(names)}.",
    )


def _credentials(host: str) -> tuple[str | None, str | None]:
    """Return the user and password from the environment, or else the host's in ~/.netrc.

    A `default` entry in ~/.netrc is meant for other purposes, and is never sent.
    """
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
    """A client of one FDSN data centre, which tries failed requests again.

    Args:
        provider: The centre's name or URL.
        settings: They give the number of tries, the pauses and the timeout.
        waveforms: Whether it will be asked for waveforms. Only then is it given the user's
            credentials.

    Attributes:
        address: The centre's base URL.
        has_credentials: Whether it was given any.
        received: The number of bytes that each service has sent so far.
    """

    def __init__(self, provider: str, settings: Fetch, *, waveforms: bool = False) -> None:
        self.address = address_of(provider)
        self._settings = settings
        user: str | None = None
        password: str | None = None
        if waveforms:
            user, password = _credentials(urlsplit(self.address).hostname or "")
        name = provider if provider.upper() in URL_MAPPINGS else self.address
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                # Discovering the services would open several connections at once, and only
                # standard parameters are used.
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
        self._last_reply = _StatusRecorder()
        self._failures_in_a_row = 0
        self._client._url_opener.add_handler(self._last_reply)
        self.has_credentials = bool(user)
        self.received = Counter[str]()

    def ask_twice(self, service: str, check: Callable[[bytes], object], **query: Any) -> bytes:
        """Do as `ask` does, but believe an empty reply only if it comes twice.

        This is for the lists of events and stations, on which all else depends.
        """
        return self.ask(service, check, **query) or self.ask(service, check, **query)

    def ask(self, service: str, check: Callable[[bytes], object] = len, **query: Any) -> bytes:
        """Return the reply to a request, which is empty if the centre has no such data.

        Args:
            service: ObsPy's `get_events`, `get_stations` or `get_waveforms_bulk`.
            check: It raises if a reply is not what was asked for, or was cut short. The request is
                then tried again.
            query: The arguments of the service.

        Raises:
            TooLarge: The request must be split.
            Failed: It was refused, or failed in all its tries.
            SeisbatchError: So many requests in a row have failed that the centre seems to be down.
        """
        for attempt in range(self._settings.tries):
            if attempt:
                backoff_s = self._settings.pause_s * 3 ** (attempt - 1)
                pause_s = max(self._last_reply.retry_after_s, backoff_s)
                time.sleep(min(pause_s, _LONGEST_PAUSE_S))
            self._last_reply.status = 0
            self._last_reply.retry_after_s = 0.0
            reply = io.BytesIO()
            try:
                getattr(self._client, service)(filename=reply, **query)
                content = reply.getvalue()
                self.received[service] += len(content)
                if content:
                    check(content)
            except Exception as error:  # of ObsPy, of HTTP, of the socket, or of the check
                status = self._last_reply.status
                content = b""
                if status in _TOO_LARGE_STATUSES:
                    raise TooLarge from None
                if status not in _NO_DATA_STATUSES:
                    fault = Failed(status, one_line(error).partition("<")[0][:160])
                    if fault.refused:
                        raise fault from None
                    continue
            self._failures_in_a_row = 0
            return content
        self._failures_in_a_row += 1
        if self._failures_in_a_row >= _MAX_FAILURES_IN_A_ROW:
            raise SeisbatchError(
                f"{self.address} keeps failing ({fault})",
                "Run the same command later; what was fetched is kept.",
            )
        raise fault
