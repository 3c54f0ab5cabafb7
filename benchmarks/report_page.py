"""The size of a report, and how long it takes: python benchmarks/report_page.py REPORT.html ...

It opens each in headless Chromium with no network, three times, and gives the slowest.
"""

import shutil
import sys
import time
from pathlib import Path

from playwright.sync_api import sync_playwright


def time_page(playwright, path):
    """The seconds until every chart is drawn: at first, and after choosing a region."""
    browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
    page = browser.new_page(offline=True, viewport={"width": 1200, "height": 900})
    start = time.perf_counter()
    page.goto(path.resolve().as_uri())
    page.wait_for_function("document.body.dataset.shown === '0'")
    opened = time.perf_counter()
    page.select_option("#area", "1")
    page.wait_for_function("document.body.dataset.shown === '1'")
    seconds = opened - start, time.perf_counter() - opened
    browser.close()
    return seconds


if __name__ == "__main__":
    with sync_playwright() as playwright:
        for path in map(Path, sys.argv[1:]):
            times = [time_page(playwright, path) for _ in range(3)]
            opening, choosing = map(max, zip(*times, strict=True))
            size = path.stat().st_size / 1e6
            print(f"{path}: {size:.1f} MB, opens in {opening:.1f} s, a region in {choosing:.1f} s")
