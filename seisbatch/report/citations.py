"""The papers, models and programs that any job may rest on. A method adds its own."""

from collections.abc import Iterable

from seisbatch.report.page import Section

_ALWAYS = (
    "Krischer, Megies, Barsch, Beyreuther, Lecocq, Caudron and Wassermann (2015). ObsPy: a bridge "
    "for seismology into the scientific Python ecosystem. Comput. Sci. Discov. 8, 014003.",
    "Crotwell, Owens and Ritsema (1999). The TauP Toolkit. Seismol. Res. Lett. 70, 154-160.",
    "Maps use the coastlines of GSHHG (Wessel and Smith) and Crameri's Scientific colour maps.",
)


def section(own: Iterable[str], record_ids: Iterable[str]) -> Section:
    """A record's name ends in NETWORK.STATION.LOCATION.CHANNEL."""
    codes = sorted({parts[-4] for name in record_ids if len(parts := name.split(".")) > 3} - {""})
    networks = (
        f"The records are from the networks {', '.join(codes)}. Cite each by the DOI that the FDSN "
        "lists for it, and also the data centre and the catalogue of events."
    )
    items = [*dict.fromkeys(own), *[networks] * bool(codes), *_ALWAYS]
    return Section(title="What to cite", items=items)
