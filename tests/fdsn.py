"""A data centre on loopback: EarthScope's own dataselect server, behind a small front.

The front answers for events and stations, and can spoil any reply.
"""

import fnmatch
import io
import socket
import subprocess
import sys
import threading
import time
import urllib.error
import urllib.request
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qsl, urlsplit

import obspy
from lxml import etree

BIN = Path(sys.executable).parent
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))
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


def _matches(code, patterns):
    return any(fnmatch.fnmatchcase(code, pattern) for pattern in patterns.split(","))


class Centre(ThreadingHTTPServer):
    """A data centre that serves while it is used as a context manager.

    A test may replace `spoil(service, query, reply)`. That returns None to send the reply as it is,
    an HTTP status to send in its place, or other bytes and the length to state for them.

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
        events = [event for event in self.catalog if first <= event.origins[0].time <= last]
        if not events:
            return b""
        text = io.BytesIO()
        obspy.Catalog(events).write(text, "QUAKEML")
        return text.getvalue()

    def station(self, query):
        networks = []
        for name, content in self.stations.items():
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

    def dataselect(self, lines):
        with _DIRECT.open(f"{self.backend}/fdsnws/dataselect/1/query", lines.encode()) as reply:
            return reply.read()


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self._answer(dict(parse_qsl(urlsplit(self.path).query)))

    def do_POST(self):
        self._answer(self.rfile.read(int(self.headers["Content-Length"])).decode())

    def _answer(self, query):
        centre = self.server
        service = self.path.split("/")[2]
        centre.busy += 1
        centre.most_at_once = max(centre.most_at_once, centre.busy)
        centre.asked.append((service, urlsplit(self.path).path, query, time.monotonic()))
        try:
            reply = getattr(centre, service)(query)
            spoiled = centre.spoil(service, query, reply)
        finally:
            centre.busy -= 1
        status = 200 if reply else 204
        size = len(reply)
        if isinstance(spoiled, int):
            reply = b"" if spoiled == 204 else b"<html><body>Something is wrong</body></html>"
            status, size = spoiled, len(reply)
        elif spoiled:
            reply, size = spoiled
        if service == "dataselect" and status == 200:
            centre.waveform_bytes += len(reply)
        self.send_response(status)
        self.send_header("Content-Length", str(size))
        if status == 429:
            self.send_header("Retry-After", "1")
        self.end_headers()
        self.wfile.write(reply)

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
