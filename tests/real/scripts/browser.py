"""Drives the status page in headless Chromium: `browser.py URL`, with one command a line on stdin."""

import json
import shutil
import sys

from playwright.sync_api import expect, sync_playwright

expect.set_options(timeout=25_000)
with sync_playwright() as playwright:
    browser = playwright.chromium.launch(executable_path=shutil.which("chromium") or sys.exit("there is no chromium"))
    page, url, trouble = browser.new_page(), sys.argv[1], []
    page.on("pageerror", lambda error: trouble.append(error))
    page.on("dialog", lambda dialog: trouble.append(dialog))
    page.on("console", lambda message: "Failed to load" in message.text or trouble.append(message.text))
    page.on("request", lambda request: request.url.startswith(url) or trouble.append(request.url))
    page.goto(url)
    for number, (verb, selector, value) in enumerate(map(json.loads, sys.stdin)):
        if verb == "shows":
            expect(page.locator(selector).first).to_contain_text(value)
        elif verb == "counts":
            expect(page.locator(selector)).to_have_count(int(value))
        elif verb == "types":
            # By keyboard alone.
            for _ in range(20):
                if not page.locator(f"{selector}:focus").count():
                    page.keyboard.press("Tab")
            page.keyboard.type(value)
        elif verb == "is whole":
            assert page.locator(selector).evaluate("node => node.scrollHeight <= node.clientHeight")
        elif verb == "fits":
            page.set_viewport_size({"width": int(value), "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= int(value)
        assert not trouble, trouble
        print(f"done {number}.")
