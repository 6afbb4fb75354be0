"""Ask a data centre politely, with pauses if it fails or asks, and tell its faults apart."""

import re
import threading
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import requests

from seisbatch.engine.parallel.progress import duration, log_info
from seisbatch.engine.parallel.ranks import World
from seisbatch.errors import SeisbatchError, one_line
from seisbatch.fetch import providers, transport
from seisbatch.fetch.providers import PASSWORD, USER, address_of
from seisbatch.fetch.transport import Reply
from seisbatch.jobfile.keys import Fetch
from seisbatch.storage.files import digest, read_bytes

__all__ = ["PASSWORD", "USER", "Centre", "Failed", "NoService", "TooLarge", "address_of"]

#: The FDSN service behind each of ObsPy's names for a request.
_SERVICES = {"get_events": "event", "get_stations": "station", "get_waveforms_bulk": "dataselect"}
_REFUSED_STATUSES = (400, 401, 403, 501)
#: Some centres say with these words, and not with the status 413, that a request is too large.
_TOO_LARGE_WORDS = re.compile(r"exceeds?\b.*\blimit|limit\b.*exceeded|too (many|large|much)", re.I)
#: No pause is longer than the first of these, and the user is told of one over the second.
_LONGEST_PAUSE_S, _SILENT_PAUSE_S = 600.0, 10.0
#: A centre that works answers this with "no data".
_NO_SUCH_CHANNEL = ("XX", "XXXXX", "", "BHZ", "2000-01-01T00:00:00", "2000-01-01T00:00:01")
_LOOPBACK = ("127.0.0.1", "::1", "localhost")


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


class NoService(SeisbatchError):
    """The centre has no such service, or has retired it."""


class Centre:
    """A client of one FDSN data centre, which tries failed requests again. Threads may share it.

    Args:
        provider: The centre's name or URL.
        settings: They give the number of tries, the pauses and the timeout.
        waveforms: Whether it will be asked for waveforms. Only then is it given the user's
            credentials.
        only_one: Whether it is the only such centre. Only then are the credentials in the
            environment meant for it.

    Attributes:
        address: The centre's base URL.
        tag: A short form of that, for the names of files.
        has_credentials: Whether it was given any.
        received: The number of bytes that each service has sent so far.
        has_faltered: Whether any try has failed so far.
    """

    def __init__(
        self, provider: str, settings: Fetch, *, waveforms: bool = False, only_one: bool = True
    ) -> None:
        self.address = address_of(provider)
        self._services = providers.services_of(provider)
        parts = urlsplit(self._services)
        self.tag = re.sub(r"[^\w.-]", "-", parts.netloc.lower())[:60]
        if parts.path != "/fdsnws":
            self.tag += f"-{digest(parts.path)[:6]}"
        self._settings = settings
        self._token_file = providers.token_file(self.address, settings) if waveforms else None
        self._login = None
        if waveforms and not self._token_file:
            self._login = providers.credentials(self.address, from_environment=only_one)
        self.has_credentials = bool(self._login or self._token_file)
        self.has_faltered = False
        self.received = Counter[str]()
        self._known_services: set[str] = set()
        self._quiet_until = 0.0
        self._of_thread = threading.local()

    def ask_twice(self, service: str, check: Callable[[bytes], object], **query: Any) -> bytes:
        """Do as `ask` does, but believe an empty reply only if it comes twice.

        This is for the lists of events and stations, on which all else depends.
        """
        return self.ask(service, check, **query) or self.ask(service, check, **query)

    def ask(
        self,
        service: str,
        check: Callable[[bytes], object] = len,
        *,
        tries: int | None = None,
        **query: Any,
    ) -> bytes:
        """Return the reply to a request, which is empty if the centre has no such data.

        Args:
            service: `get_events`, `get_stations`, `get_waveforms_bulk`, or `route` for a router.
            check: It raises if a reply is not what was asked for, or was cut short. The request is
                then tried again.
            tries: If given, at most this many of `fetch.tries` are made.
            query: The parameters of the service. Those of waveforms are the rows of `bulk`. A
                last underscore is dropped from a name, so a router can be given `service_`.

        Raises:
            TooLarge: The request must be split.
            Failed: It was refused, or failed in all its tries.
            SeisbatchError: No request to this service can succeed.
        """
        for attempt in range(min(tries or self._settings.tries, self._settings.tries)):
            backoff_s = self._settings.pause_s * 3 ** min(attempt - 1, 20) if attempt else 0
            time.sleep(min(max(backoff_s, self._quiet_until - time.monotonic()), _LONGEST_PAUSE_S))
            reply = self._query(service, query)
            self._heed_retry_after(reply)
            try:
                content = self._content_of(service, reply)
                if content:
                    check(content)
            except (TooLarge, NoService):
                raise
            except Failed as error:
                fault = error
            except Exception as error:  # of the check
                fault = Failed(reply.status, one_line(error).partition("<")[0][:160])
            else:
                self.received[service] += len(content)
                return content
            if fault.refused:
                break
            self.has_faltered = True
        raise fault

    def wait_until_up(self) -> bool:
        """Wait until the centre answers a harmless request for waveforms.

        Returns:
            Whether it failed at first. If not, the fault lay in what it had been asked for.

        Raises:
            SeisbatchError: It has failed in all tries, and so is down.
        """
        for tries in (1, self._settings.tries):
            try:
                self.ask("get_waveforms_bulk", _no_markup, tries=tries, bulk=[_NO_SUCH_CHANNEL])
            except TooLarge:
                return False
            except Failed as error:
                fault = error
                if error.status == 401:
                    remedy = "Check the user name and the password, or the token."
                    cause = f"{self.address} refuses the login ({error})"
                    raise SeisbatchError(cause, remedy) from error
                if error.refused:
                    return False
            else:
                return tries > 1
        remedy = "Run the same command later; what was fetched is kept."
        raise SeisbatchError(f"{self.address} keeps failing ({fault})", remedy)

    def _heed_retry_after(self, reply: Reply) -> None:
        """Keep quiet for as long as a reply asks, or give the centre up if that is too long."""
        asked = f"{self.address} asks for a pause of {duration(reply.retry_after_s)}"
        if reply.retry_after_s > _LONGEST_PAUSE_S:
            remedy = "Run the same command then; what was fetched is kept."
            raise SeisbatchError(f"{asked} (HTTP {reply.status}: {reply.words})", remedy)
        if reply.retry_after_s > _SILENT_PAUSE_S:
            log_info(World(), asked)
        self._quiet_until = max(self._quiet_until, time.monotonic() + reply.retry_after_s)

    def _content_of(self, service: str, reply: Reply) -> bytes:
        """Return the data in a reply, or raise what its status means."""
        if reply.status == 200 and not reply.content and service != "get_waveforms_bulk":
            raise Failed(200, "its reply is empty, though its status says that it has data")
        if reply.status == 200:
            return reply.content
        if reply.status == 204 or (reply.status == 404 and self._has_service(service)):
            return b""
        if reply.status in (404, 410):
            name = _SERVICES.get(service, "routing")
            state = "has retired its" if reply.status == 410 else "has no"
            remedy = "Check the provider's address."
            if name == "event":
                remedy = "Name a centre that has a catalogue, as in --event-provider USGS."
            cause = f"{self.address} {state} {name} service (HTTP {reply.status}: {reply.words})"
            raise NoService(cause, remedy)
        if reply.status in (413, 414) or (
            reply.status == 400 and _TOO_LARGE_WORDS.search(reply.words)
        ):
            raise TooLarge
        raise Failed(reply.status, reply.words or "it gives no reason")

    def _has_service(self, service: str) -> bool:
        """Return whether a service states its version, so that its 404 can only mean no data."""
        if service not in self._known_services:
            reply = self._send(f"{self._url(service)}/version")
            if reply.status == 200 and re.fullmatch(rb"\s*v?\d[\w.+-]*\s*", reply.content):
                self._known_services.add(service)
        return service in self._known_services

    def _url(self, service: str) -> str:
        return self.address if service == "route" else f"{self._services}/{_SERVICES[service]}/1"

    def _query(self, service: str, query: dict[str, Any]) -> Reply:
        url = f"{self._url(service)}/query"
        if "bulk" not in query:
            texts = {name.rstrip("_"): _text(value) for name, value in query.items()}
            return self._send(url, query=texts)
        lines = (" ".join(_text(value) or "--" for value in row) for row in query["bulk"])
        body = "".join(f"{line}\n" for line in lines).encode()
        if not self.has_credentials:
            return self._send(url, body=body)
        reply = self._send(f"{url}auth", body=body, login=self._login) if self._login else None
        if self._token_file and (not reply or reply.status == 401):  # such logins expire
            reply = self._log_in_with_token(self._token_file)
            if reply.status == 200:
                reply = self._send(f"{url}auth", body=body, login=self._login)
        assert reply is not None
        return reply

    def _log_in_with_token(self, path: Path) -> Reply:
        """Exchange an EIDA token for a login. The token leaves this computer only by HTTPS."""
        url = f"{self._url('get_waveforms_bulk')}/auth"
        if urlsplit(url).hostname not in _LOOPBACK:
            url = re.sub(r"^http:", "https:", url)
        reply = self._send(url, body=read_bytes(path), is_secret=True)
        user, colon, password = reply.content.decode("utf-8", "replace").strip().partition(":")
        if reply.status == 200 and colon:
            self._login = user, password
            return reply
        if reply.status in (200, 404, *_REFUSED_STATUSES):
            raise SeisbatchError(
                f"{self.address} does not accept the token in {path} (HTTP {reply.status})",
                "Get a new token, or take this centre out of fetch.eida_tokens.",
            )
        return reply

    def _send(self, url: str, **options: Any) -> Reply:
        if not hasattr(self._of_thread, "session"):
            self._of_thread.session = requests.Session()
        try:
            return transport.send(self._of_thread.session, url, self._settings.timeout_s, **options)
        except transport.LeavesCentre as error:
            raise SeisbatchError(
                f"{self.address} redirects to {error.address}, which is not given your login",
                "If you trust that address, give it as the provider.",
            ) from None


def _text(value: Any) -> str:
    """Return a parameter as FDSN services take it. A time is ObsPy's, and loses its Z."""
    if isinstance(value, bool):
        return str(value).lower()
    return str(value).removesuffix("Z") if hasattr(value, "julday") else str(value)


def _no_markup(content: bytes) -> None:
    if content.lstrip().startswith(b"<"):
        raise ValueError("the reply is a web page, and no miniSEED")
