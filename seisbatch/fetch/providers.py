"""Turn the names of providers into addresses, and find the user's credentials for each."""

import netrc
import os
import re
from pathlib import Path
from urllib.parse import urlsplit

from obspy.clients.fdsn.header import URL_MAPPING_SUBPATHS, URL_MAPPINGS

from seisbatch.errors import SeisbatchError
from seisbatch.jobfile.checking import suggestion
from seisbatch.jobfile.keys import Fetch

#: These environment variables may hold the credentials for restricted data.
USER = "SEISBATCH_FDSN_USER"
PASSWORD = "SEISBATCH_FDSN_PASSWORD"

#: The routing services, by the names that ObsPy gives them.
_ROUTERS = {
    "EIDA-ROUTING": "https://www.orfeus-eu.org/eidaws/routing/1",
    "EARTHSCOPE-FEDERATOR": "https://service.earthscope.org/irisws/fedcatalog/1",
}
_ROUTER_PATH = re.compile(r"(.*/(routing|fedcatalog)/1)(/query)?")
_SERVICE_PATH = re.compile(r"(.*)/fdsnws/(\w+)(/.*)?")


def address_of(provider: str) -> str:
    """Return the base URL of a provider, which is given by name or by URL. Nothing is sent.

    Raises:
        SeisbatchError: The provider is unknown, or its URL holds credentials or names one service.
    """
    if "@" in provider:
        raise SeisbatchError(
            "The provider's address holds a user name or a password, which would end up in logs",
            f"Leave them out, and put them in ~/.netrc or in {USER} and {PASSWORD}.",
        )
    known = URL_MAPPINGS | _ROUTERS
    if address := known.get(re.sub(r"^IRIS\b", "EARTHSCOPE", provider.upper())):
        return str(address)
    if is_url(provider):
        address = provider.partition("?")[0].rstrip("/").removesuffix("/fdsnws")
        if router := _ROUTER_PATH.fullmatch(address):
            return router[1]
        if service := _SERVICE_PATH.fullmatch(address):
            raise SeisbatchError(
                f"{provider} is the address of the {service[2]} service, and not of its centre",
                f"Give {service[1]} instead.",
            )
        return address
    names = sorted(known)
    raise SeisbatchError(
        f"There is no provider named {provider!r}",
        f"{suggestion(provider, [name.lower() for name in names])}Give an address such as "
        f"https://example.org, or one of {', '.join(names)}.",
    )


def is_url(text: str) -> bool:
    """Return whether the text is an HTTP or HTTPS address with a host and a valid port."""
    try:
        parts = urlsplit(text)
        return parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    except ValueError:
        return False


def is_router(provider: str) -> bool:
    """Return whether a provider is a routing service, which names centres and holds no data."""
    return bool(_ROUTER_PATH.fullmatch(address_of(provider)))


def services_of(provider: str) -> str:
    """Return the URL below which a centre has its services."""
    return address_of(provider) + URL_MAPPING_SUBPATHS.get(provider.upper(), "/fdsnws")


def same_centre(address: str, other: str) -> bool:
    """Return whether `other` has the scheme, host and port of `address`, or is its HTTPS twin."""
    ours, theirs = urlsplit(address), urlsplit(other)
    if ours.hostname != theirs.hostname:
        return False
    is_upgrade = theirs.scheme == "https" and ours.port in (None, 80) and theirs.port in (None, 443)
    return is_upgrade or (ours.scheme, ours.port) == (theirs.scheme, theirs.port)


def credentials(address: str, *, from_environment: bool) -> tuple[str, str] | None:
    """Return the user and password from the environment if allowed, or else from ~/.netrc.

    There the machine is the centre's host, with or without its port. A `default` entry is meant
    for other purposes, and is never sent.
    """
    if from_environment and USER in os.environ and PASSWORD in os.environ:
        return os.environ[USER], os.environ[PASSWORD]
    try:
        hosts = netrc.netrc().hosts
    except FileNotFoundError:
        return None
    except netrc.NetrcParseError:  # its message may quote the password
        remedy = "Correct it, and let only yourself read it (chmod 600)."
        raise SeisbatchError("~/.netrc cannot be used", remedy) from None
    parts = urlsplit(address)
    entry = hosts.get(parts.netloc) or hosts.get(parts.hostname or "")
    return (entry[0], entry[2] or "") if entry and entry[0] else None


def token_file(address: str, settings: Fetch) -> Path | None:
    """Return the file of the EIDA token that the user has given for this centre, if any."""
    for provider, path in settings.eida_tokens.items():
        named = address_of(provider)
        if same_centre(named, address) or same_centre(address, named):
            return path.expanduser()
    return None
