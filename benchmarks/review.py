"""Time how long a review page of 500 picks takes to open in Chromium, beside an empty page."""

import shutil
import time
from pathlib import Path
from typing import Any

from playwright.sync_api import sync_playwright

from tests import harness

#: For each job: so many simulated records give at least 500 picks.
_RECORDS = {"ss": 200, "pcp": 520, "onset": 520, "pmp": 520, "surface-qc": 180}


def _opening_s(browser: Any, path: Path) -> float:
    page = browser.new_page()
    started = time.perf_counter()
    page.goto(path.as_uri())
    page.screenshot()  # this waits until the page is drawn
    return time.perf_counter() - started


def main(program: str) -> None:
    """Print the size of each job's page, and the time until its first pick is drawn."""
    with harness.scratch() as folder, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program)
        (folder / "empty.html").write_text("<p>Nothing</p>")
        _opening_s(browser, folder / "empty.html")
        print(f"An empty page opens in {_opening_s(browser, folder / 'empty.html'):.2f} s")
        for job, count in _RECORDS.items():
            archive, out = folder / f"{job}-archive", folder / job
            harness.seisbatch("simulate", job, "--records", count, "--out", archive)
            options = "--archive", archive, "--out", out, "--set", "report.review_limit=500"
            harness.seisbatch("run", job, *options)
            page = out / "review.html"
            holds = page.read_text().partition("This page holds ")[2].partition(". ")[0]
            size_mb = page.stat().st_size / 1e6
            print(
                f"  {job:<11}{size_mb:5.1f} MB{_opening_s(browser, page):6.2f} s   {holds}",
                flush=True,
            )


if __name__ == "__main__":
    if chromium := shutil.which("chromium") or shutil.which("chromium-browser"):
        main(chromium)
    else:
        print("\nLeft out: it needs chromium.")
