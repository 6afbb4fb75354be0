import os
import sys

LOOPBACK = "lo0" if sys.platform == "darwin" else "lo"
os.environ.update(OMP_NUM_THREADS="1", UCX_NET_DEVICES=LOOPBACK, GLOO_SOCKET_IFNAME=LOOPBACK)
# Otherwise each of the many commands that the tests start would compile seisbatch anew.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

import shutil
from pathlib import Path

import pytest
from hypothesis import settings

from tests.fetching import centre, clean, new_centre, only_loopback, served  # noqa: F401
from tests.helpers import call
from tests.reviewing import finished, finished_once  # noqa: F401

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data():
    """Return the folder of real records, or skip the test if there is none."""
    folder = Path(os.environ.get("SEISBATCH_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(f"the real records are not at {folder}; set SEISBATCH_DATA")
    return folder


@pytest.fixture(scope="session")
def simulated(tmp_path_factory):
    """Return a function that simulates each archive only once. Tests must not change one."""
    archives = {}

    def make(job, records, *keys):
        key = job, records, keys
        if key not in archives:
            archives[key] = tmp_path_factory.mktemp("simulated")
            call("simulate", job, "--records", records, "--out", archives[key], keys=keys)
        return archives[key]

    return make


@pytest.fixture
def browser_page():
    """Yield a page of a real, offline browser. Any script error or request fails the test."""
    from playwright.sync_api import sync_playwright

    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not program:
        pytest.skip("chromium is not installed")
    faults = []

    def check_request(request):
        if not request.url.startswith(("file:", "data:", "blob:")):
            faults.append(request)

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program)
        page = browser.new_context(offline=True).new_page()
        page.on("pageerror", faults.append)
        page.on("request", check_request)
        yield page
        browser.close()
    assert not faults
