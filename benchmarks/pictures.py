"""Draw the manual's pictures anew, from real records, into docs/pictures."""

import io
import shutil
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

from benchmarks import reporting
from seisbatch import load_results
from seisbatch.earth import geometry
from seisbatch.report import maps, style
from tests import harness

_FOLDER = Path(__file__).parents[1] / "docs" / "pictures"
#: By job and records: the report's figures, and their names in the manual.
_SHOWN = {
    ("ss", "loyalty-2017"): {"reflectivity": "reflectivity", "picker": "ss", "decoys-SS": "decoys"},
    ("ss-stacks", "ss-stacks"): {},
    ("pcp", "chile-2010"): {"record-section": "onset"},
    ("scp", "yellowknife-2012"): {"beam-1": "beam"},
    ("pmp", "socal-2022"): {"moho-stack": "pmp"},
    ("surface-qc", "loyalty-2017"): {"group-velocities": "surface"},
}


def _save(name: str, png: bytes) -> None:
    """Write a picture with a palette of 255 colours, which keeps its file small."""
    _FOLDER.mkdir(exist_ok=True)
    Image.open(io.BytesIO(png)).convert("RGB").quantize(255, Image.Quantize.MAXCOVERAGE).save(
        _FOLDER / f"{name}.png", optimize=True
    )


def _thickness(out: Path) -> bytes:
    """Return the maps of the 410 and of the transition zone in a run's caps of 7.5°, as PNG."""
    caps = load_results(out).tables["stacks"].query("cap_deg == 7.5")
    layers = [
        maps.Layer(title=title, label="km", values=caps[name].to_numpy(), colours=colours)
        for title, name, colours in (
            ("Depth of the 410", "depth_410_km", "vik"),
            ("Thickness of the transition zone", "thickness_km", "vik_r"),
        )
    ]
    with style.styled():
        points = geometry.unit_vectors(caps["latitude"], caps["longitude"])
        return style.figure_bytes(maps.world_maps(points, 7.5, layers), "png")


def _review_page(out: Path, browser: str) -> bytes:
    """Return the top of a run's review page, as PNG."""
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=browser).new_page()
        page.set_viewport_size({"width": 1150, "height": 780})
        page.goto((out / "review.html").as_uri())
        return page.screenshot()


def main() -> None:
    """Run each job on its real records, and save the figures that the manual shows."""
    for (job, records), names in _SHOWN.items():
        with harness.scratch() as out:
            harness.seisbatch("run", job, "--archive", harness.ingested(records), "--out", out)
            for figure, name in names.items():
                _save(name, (out / "figures" / f"{figure}.png").read_bytes())
            if job == "ss-stacks":
                _save("thickness", _thickness(out))
            if job == "pcp" and (browser := shutil.which("chromium")):
                _save("review", _review_page(out, browser))


if __name__ == "__main__":
    reporting.require_real_data()
    reporting.report({"pictures": main}, [])
