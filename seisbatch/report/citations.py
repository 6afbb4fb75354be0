"""The papers, models and programs that any job may rest on. A method adds its own."""

from collections.abc import Iterable

from seisbatch.report.page import Section

_ALWAYS_CITED = (
    "Krischer, Megies, Barsch, Beyreuther, Lecocq, Caudron and Wassermann (2015). ObsPy: a bridge "
    "for seismology into the scientific Python ecosystem. Comput. Sci. Discov. 8, 014003.",
    "Crotwell, Owens and Ritsema (1999). The TauP Toolkit. Seismol. Res. Lett. 70, 154-160.",
    "Maps use the coastlines of GSHHG (Wessel and Smith) and Crameri's Scientific colour maps.",
)


def section(method_citations: Iterable[str], record_ids: Iterable[str]) -> Section:
    """Return the report's section on what to cite: the method's sources, networks and programs.

    The networks are read from the records' names, which end in NETWORK.STATION.LOCATION.CHANNEL.
    """
    id_parts = (record_id.split(".") for record_id in record_ids)
    networks = sorted({parts[-4] for parts in id_parts if len(parts) > 3} - {""})
    items = list(dict.fromkeys(method_citations))
    if networks:
        items.append(
            f"The records are from the networks {', '.join(networks)}. Cite each by the DOI that "
            "the FDSN lists for it, and also the data centre and the catalogue of events."
        )
    return Section(title="What to cite", items=[*items, *_ALWAYS_CITED])
