"""Takes the picture of `isodb explore`: a spike in a simulated LSAN, with a box dragged over it."""

import shutil
import tempfile
from pathlib import Path

from playwright.sync_api import expect, sync_playwright
from support.browser import QUIET, Tab, explorer
from support.helpers import one
from support.products import add_spike

from isodb import Archive
from isodb.simulate import simulate


def take(folder):
    (tdt,) = simulate(folder / "files", "L01", seed=1, settings={"products": True})
    itk = add_spike(folder / "files" / "products" / f"lsan{tdt}.fits")
    archive = Archive(folder / "iso-archive")
    archive.ingest(folder / "files" / "products")
    archive.process()
    query = "SELECT wavelength, flux * wavelength ^ 2 / 2.998e-16 AS jy FROM lws_aar WHERE detector = 'LW2' AND itk = ?"
    with explorer(archive) as address, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)
        tab = Tab(browser.new_page(viewport={"width": 1280, "height": 640}), address)
        tab.open("/observation", tdt=tdt, level="Scans")
        tab.start_selecting("level")
        tab.drag_around("level", *one(archive, query, [itk]).values(), reach=14)
        tab.page.get_by_label("Reason").fill("spike")
        commands = tab.page.locator("pre.command")
        expect(commands).to_contain_text("spike")
        commands.evaluate(
            "(block, folder) => block.textContent = block.textContent.replaceAll(folder, '')", f"{folder}/"
        )
        tab.page.screenshot(path=Path(__file__).parent / "pictures" / "explore.png")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        take(Path(scratch))
