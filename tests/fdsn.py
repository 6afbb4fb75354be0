"""A data centre on loopback: EarthScope's own dataselect server, behind a small front.

The front answers for events and stations, and can spoil any reply.
"""

import fnmatch
import hashlib
import io
import socket
import subprocess
import sys
import threading
import time
import urllib.error
import urllib.request
from contextlib import contextmanager
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qsl, urlsplit

import obspy
from lxml import etree

BIN = Path(sys.executable).parent
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))
_COUNTING = threading.Lock()
_ENDS = ("min", -1), ("max", 1)
_STATIONXML = (
    b'<FDSNStationXML xmlns="http://www.fdsn.org/xml/station/1" schemaVersion="1.1">'
    b"<Source>test</Source><Created>%b</Created>%b</FDSNStationXML>"
)


@contextmanager
def dataselect(waveforms, folder):
    """Start a dataselect server for these miniSEED files, and yield its address."""
    index = folder / "index.sqlite"
    subprocess.run(
        [BIN / "mseedindex", "-sqlite", index, *waveforms], check=True, capture_output=True
    )
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    (folder / "server.ini").write_text(
        f"[index_db]\npath = {index}\ntable = tsindex\n"
        f"[server]\ninterface = 127.0.0.1\nport = {port}\n[logging]\npath = {folder}/server.log\n"
    )
    command = [BIN / "portable-fdsnws-dataselect", folder / "server.ini"]
    server = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    try:
        for _ in range(300):
            with socket.socket() as probe:
                if not probe.connect_ex(("127.0.0.1", port)):
                    break
            time.sleep(0.1)
        yield f"http://127.0.0.1:{port}"
    finally:
        server.kill()
        server.wait()


@dataclass
class Answer:
    """A whole reply, which a test puts in the place of the centre's."""

    status: int
    content: bytes = b""
    headers: dict = field(default_factory=dict)


def _md5(*parts):
    return hashlib.md5(":".join(parts).encode()).hexdigest()


def _matches(code, patterns):
    return any(fnmatch.fnmatchcase(code, pattern) for pattern in patterns.split(","))


class Centre(ThreadingHTTPServer):
    """A data centre that serves while it is used as a context manager.

    A test may replace `spoil(service, query, reply)`. That returns None to send the reply as it is,
    an HTTP status to send in its place, an `Answer`, or other bytes and the length to state for
    them. With a `login`, `queryauth` demands it by digest, and `auth` gives it for the `token`.

    Args:
        backend: The address of a dataselect server.
        catalog: ObsPy's events.
        station_files: StationXML files, each named NET.STA.xml.
    """

    def __init__(self, backend, catalog, station_files):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.backend = backend
        self.catalog = catalog
        self.stations = {path.stem: path.read_bytes() for path in station_files}
        #: The stations, as NET.STA, that a query with `updatedafter` lists.
        self.updated = set()
        #: The service, URL path, query and time of each request.
        self.asked = []
        self.spoil = lambda service, query, reply: None
        self.login = self.token = None
        #: The headers and the body of each request.
        self.seen = []
        #: The router's answer: the other centres, in order.
        self.routed = []
        self.busy = self.most_at_once = self.waveform_bytes = 0
        self.address = f"http://127.0.0.1:{self.server_port}"

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def handle_error(self, request, client_address):
        if not isinstance(sys.exception(), ConnectionError):
            super().handle_error(request, client_address)

    def event(self, query):
        first, last = (obspy.UTCDateTime(query[name]) for name in ("starttime", "endtime"))
        # Like some real services, this one does not wrap longitudes.
        west, east = (float(query.get(f"{end}longitude", sign * 999)) for end, sign in _ENDS)
        least = float(query.get("minmagnitude", 0))
        events = [
            event
            for event in self.catalog
            if first <= event.origins[0].time <= last
            and west <= event.origins[0].longitude <= east
            and event.magnitudes[0].mag >= least
        ]
        if not events:
            return b""
        text = io.BytesIO()
        obspy.Catalog(events).write(text, "QUAKEML")
        return text.getvalue()

    def station(self, query):
        networks = []
        listed = self.stations
        if isinstance(query, str):  # a bulk request, as ObsPy's MassDownloader sends
            listed = {".".join(line.split()[:2]) for line in query.splitlines()}
            query = {"level": "response", "channel": "*"}
        for name, content in self.stations.items():
            if name not in listed:
                continue
            codes = zip(name.split("."), ("network", "station"), strict=True)
            if not all(_matches(code, query.get(key, "*")) for code, key in codes):
                continue
            if "updatedafter" in query and name not in self.updated:
                continue
            for network in etree.fromstring(content).iterfind("{*}Network"):
                for channel in list(network.iter("{*}Channel")):
                    if query["level"] == "station" or not _matches(
                        channel.get("code"), query["channel"]
                    ):
                        channel.getparent().remove(channel)
                if query["level"] != "response":
                    etree.strip_elements(network, "{*}Stage")
                networks.append(etree.tostring(network))
        if not networks:
            return b""
        return _STATIONXML % (str(obspy.UTCDateTime()).encode(), b"".join(networks))

    def routing(self, query):
        """Answer as EIDA's routing service does."""
        assert query["format"] == "post" and query["service"] == "dataselect"
        return self._routes("{}/fdsnws/dataselect/1/query")

    def fedcatalog(self, query):
        """Answer as EarthScope's federator does."""
        assert query["format"] == "request"
        return self._routes(
            "DATACENTER=X,http://127.0.0.1\nDATASELECTSERVICE={0}/fdsnws/dataselect/1/\n"
            "STATIONSERVICE={0}/fdsnws/station/1/"
        )

    def _routes(self, heading):
        lines = []
        for centre in self.routed:
            requests = (
                f"{name.replace('.', ' ')} * * 2000-01-01 2599-01-01" for name in centre.stations
            )
            lines += [heading.format(centre.address), *requests, ""]
        return "\n".join(lines).encode()

    def dataselect(self, lines):
        wanted = [
            line for line in lines.splitlines() if ".".join(line.split()[:2]) in self.stations
        ]
        if not wanted:
            return b""
        lines = "\n".join(wanted)
        with _DIRECT.open(f"{self.backend}/fdsnws/dataselect/1/query", lines.encode()) as reply:
            return reply.read()


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self._answer(dict(parse_qsl(urlsplit(self.path).query)))

    def do_POST(self):
        self._answer(self.rfile.read(int(self.headers["Content-Length"])).decode())

    def _answer(self, query):
        centre = self.server
        path = urlsplit(self.path).path
        service = path.split("/")[2]
        centre.seen.append((dict(self.headers), query))
        if path.endswith("/auth"):
            login = ":".join(centre.login).encode()
            return self._send(Answer(200, login) if query == centre.token else Answer(403))
        if path.endswith("auth") and centre.login and not self._is_logged_in():
            challenge = 'Digest realm="FDSN", nonce="1", qop="auth"'
            return self._send(Answer(401, headers={"WWW-Authenticate": challenge}))
        with _COUNTING:
            centre.busy += 1
            centre.most_at_once = max(centre.most_at_once, centre.busy)
        centre.asked.append((service, path, query, time.monotonic()))
        try:
            reply = b"1.1.0" if path.endswith("/version") else getattr(centre, service)(query)
            answer = centre.spoil(service, query, reply)
        finally:
            with _COUNTING:
                centre.busy -= 1
        if answer is None:
            answer = Answer(200 if reply else 204, reply)
        elif isinstance(answer, int):
            page = b"" if answer == 204 else b"<html><body>Something is wrong</body></html>"
            answer = Answer(answer, page, {"Retry-After": "1"} if answer == 429 else {})
        elif isinstance(answer, tuple):
            answer = Answer(200, answer[0], {"Content-Length": str(answer[1])})
        if service == "dataselect" and answer.status == 200:
            centre.waveform_bytes += len(answer.content)
        return self._send(answer)

    def _is_logged_in(self):
        items = urllib.request.parse_http_list(self.headers.get("Authorization", "")[7:])
        given = urllib.request.parse_keqv_list(items)
        user, password = self.server.login
        secret, request = _md5(user, "FDSN", password), _md5(self.command, self.path)
        middle = (given.get(name, "") for name in ("nonce", "nc", "cnonce", "qop"))
        return given.get("response") == _md5(secret, *middle, request)

    def _send(self, answer):
        self.send_response(answer.status)
        for name, value in ({"Content-Length": len(answer.content)} | answer.headers).items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(answer.content)

    def log_message(self, *_):
        pass


@contextmanager
def centres(source, catalog, folder):
    """Yield a function that makes a fresh `Centre` for the files in `source`.

    They lie in its folders `waveforms` and `stations`. All the centres share one dataselect
    server, whose own files go into `folder`.
    """
    with dataselect(sorted((source / "waveforms").iterdir()), folder) as backend:
        yield lambda: Centre(backend, catalog.copy(), sorted((source / "stations").iterdir()))


def loyalty(data, folder):
    """Return `centres` for the real records of the 2017 Loyalty Islands earthquake."""
    source = data / "loyalty-2017"
    catalog = obspy.read_events(source / "C201711191509A")
    catalog[0].origins.reverse()  # the hypocentre first
    return centres(source, catalog, folder)
