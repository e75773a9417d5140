import shutil
from types import SimpleNamespace

import pytest
from support.browser import LAPTOP, QUIET, Tab, explorer
from support.helpers import editing
from support.products import add_spike

from isodb import Archive
from isodb.simulate import simulate

NAME = "<img src=x onerror=alert(1)> $$x$$"


@pytest.fixture(scope="session")
def mission(tmp_path_factory):
    """ESA's products of LWS and SWS in `published`; those and raw ISOPHOT and ISOCAM data in `sim`."""
    folder = tmp_path_factory.mktemp("explored")
    lws = simulate(folder / "lws", "L01", 8, 3, scans=2, settings={"products": True, "step": 40})
    (sws,) = simulate(folder / "sws", "S02", seed=2)
    (pht,) = simulate(folder / "pht", "P22", seed=4, raster=(3, 3), settings={"filters": "C_160", "point_seconds": 4})
    (cam,) = simulate(folder / "cam", "C04", seed=5, settings={"filter": "LW", "cvf_steps": 5, "frames": 6})
    products = folder / "lws" / "products"
    spike = add_spike(products / f"lsan{lws[0]}.fits")
    with editing(products / f"liac{lws[5]}.fits") as hdus:
        hdus[1].data["LIACBK"][0, 7] *= 10
    for path in products.glob(f"*{lws[0]}*"):
        with editing(path) as hdus:
            hdus[0].header["OBJECT"] = NAME
    for path in products.glob(f"*{lws[7]}*"):  # so that one observation has a problem
        with editing(path) as hdus:
            hdus[0].header["ATTERROR"] = 1
    archive = Archive(folder / "archive [1]")
    assert archive.ingest([products, *(folder / name / "raw" for name in ("sws", "pht", "cam"))]).failed == []
    assert archive.cal_import("sim", [folder / "pht" / "cal", folder / "cam" / "cal"]).failed == []
    assert archive.process("sim").failed == []
    assert archive.process("published", where="instrument = 'LWS'").failed == []
    tdts = {"LWS": lws[0], "SWS": sws, "PHT": pht, "CAM": cam}
    return SimpleNamespace(archive=archive, tdts=tdts, spike=spike, dark_outlier=lws[5], name=NAME)


@pytest.fixture(scope="session")
def address(mission):
    with explorer(mission.archive) as printed:
        yield printed


@pytest.fixture(scope="module")
def browser():
    if (chromium := shutil.which("chromium")) is None:
        pytest.skip("chromium is not on the PATH; Debian's package has that name")
    from playwright.sync_api import expect, sync_playwright

    expect.set_options(timeout=120_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=QUIET)


@pytest.fixture
def tab(browser, address):
    """Fails the test if a script fails, a dialogue opens, or anything is asked of another host."""
    page = browser.new_page(viewport=LAPTOP)
    page.set_default_timeout(120_000)
    tab, troubles = Tab(page, address), []
    page.on("pageerror", troubles.append)
    page.on("dialog", troubles.append)
    page.on("request", lambda asked: asked.url.startswith((tab.site, "data:", "blob:")) or troubles.append(asked.url))
    yield tab
    page.close()
    assert troubles == []
