"""Opens a report in headless Chromium, with no network."""

import os
import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import sync_playwright

CHROMIUM = shutil.which("chromium") or shutil.which("google-chrome")


@contextmanager
def visited(report, width=1200):
    """The page, once it is drawn. An error, a dialog or a request for anything else fails."""
    if not CHROMIUM and not os.environ.get("CI"):
        pytest.skip("Chromium is not installed")
    faults, address = [], report.resolve().as_uri()
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM)
        page = browser.new_page(offline=True, viewport={"width": width, "height": 900})
        page.set_default_timeout(120_000)
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("pageerror", faults.append)
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.on("request", lambda request: request.url != address and faults.append(request.url))
        page.goto(address)
        page.wait_for_selector("body[data-shown]")
        yield page
        browser.close()
    assert faults == []


def choose(page, region):
    [number] = page.select_option("#area", label=region)
    page.wait_for_selector(f'body[data-shown="{number}"]')


def count_charts(page):
    """The number of charts that are shown, each of which must be drawn."""
    shown = page.locator("figure:not([hidden])")
    assert shown.locator(".chart svg").count() == shown.count()
    return shown.count()
