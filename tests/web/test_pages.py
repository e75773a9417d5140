"""The pages of `isodb explore`, used in Chromium as a person would."""

import shlex
import shutil

import numpy as np
import pytest
from astropy.io import fits
from playwright.sync_api import expect
from support.browser import LAPTOP, Tab, explorer
from support.helpers import one

from isodb import Archive

pytestmark = pytest.mark.xdist_group("web")

JANSKY = 2.99792458e-16  # W cm-2 um-1 at 1 um


def values(layers, name):
    return sorted(value for layer in layers for value in layer.get(name, ()))


def test_the_archive_is_searched_and_leads_to_an_observation_whose_name_stays_text(tab, mission):
    tab.open("/")
    expect(tab.page.get_by_text("11 of 11 observations")).to_be_visible()
    assert len(values(tab.layers("sky", "Scatter"), "tdt")) == 11
    tab.page.get_by_label("Search").fill("<IMG")
    expect(tab.page.get_by_text("1 of 11 observations. 1 are")).to_be_visible()
    expect(tab.page.get_by_role("cell", name=mission.name)).to_be_visible()
    tab.page.get_by_role("link", name=mission.tdts["LWS"]).click()
    expect(tab.page.get_by_role("heading", name=mission.name)).to_be_visible()
    assert tab.page.locator("img").count() == 0


@pytest.mark.parametrize(
    ("instrument", "glyph", "column", "query"),
    [
        ("LWS", "Segment", "y", "SELECT list(flux_jy) FROM lws_spectra"),
        ("SWS", "Segment", "y", "SELECT list(flux_jy) FROM sws_spectra WHERE nominal"),
        ("PHT", "Rect", "value", "SELECT list(brightness) FROM pht_maps"),
        ("CAM", "Rect", "value", "SELECT list(brightness) FROM cam_maps WHERE plane = 0"),
    ],
)
def test_an_observation_of_each_instrument_shows_its_result_and_each_level(
    tab, mission, instrument, glyph, column, query
):
    tdt = mission.tdts[instrument]
    tab.open("/observation", tdt=tdt)
    drawn = [layer for layer in tab.layers("level", glyph) if "low" not in layer]
    own = f" {'AND' if 'WHERE' in query else 'WHERE'} tdt = '{tdt}' AND cal_set = 'sim'"
    assert values(drawn, column) == pytest.approx(sorted(one(mission.archive, query + own)))
    titles = tab.page.get_by_label("Level").locator("option").all_inner_texts()
    for title in [title for title in titles if not title.startswith("Table")] + titles[-3:-1]:
        tab.choose("Level", title)
        expect(tab.page.locator(f'[data-level="{title}"]')).to_be_attached()
    assert tab.page.locator(".error").count() == 0


def test_a_spectrum_has_units_values_under_the_pointer_provenance_and_downloads(tab, mission):
    tdt = mission.tdts["LWS"]
    tab.open("/observation", tdt=tdt)
    tab.choose("Unit", "W cm-2 um-1")
    tab.choose("Compare with", "set published")
    assert values(tab.layers("ratio", "Scatter"), "y") == pytest.approx(
        [1] * len(values(tab.layers("level", "Segment"), "next_x"))
    )
    query = "SELECT wavelength, flux FROM lws_spectra WHERE tdt = ? AND cal_set = 'sim' ORDER BY flux DESC LIMIT 1"
    highest = one(mission.archive, query, [tdt])
    tab.page.mouse.move(*tab.place("level", *highest.values()), steps=2)
    expect(tab.page.locator(".bk-tooltip-content")).to_contain_text(f"{highest['wavelength']:.5f}"[:6])
    tab.page.get_by_text("Provenance of lws_spectra").click()
    expect(tab.page.get_by_text(f"lsan{tdt}.fits")).to_be_visible()
    with tab.page.expect_download() as download:
        tab.page.get_by_role("link", name="lines", exact=True).click()
    assert download.value.suggested_filename == f"lines{tdt}.fits"
    assert fits.getval(download.value.path(), "OBJECT") == mission.name


def test_a_click_on_a_cube_gives_the_spectrum_of_that_cell(tab, mission):
    tab.open("/observation", tdt=mission.tdts["CAM"])
    (cells,) = tab.layers("level", "Rect")
    cell = {name: cells[name][200] for name in ("x", "y", "column", "line")}
    query = """SELECT list(brightness ORDER BY wavelength) FROM cam_maps WHERE cal_set = 'sim' AND x = ? AND y = ?"""
    expected = one(mission.archive, query, [cell["column"], cell["line"]])
    tab.click("level", cell["x"], cell["y"])
    tab.wait_until("spectrum", f"plot.renderers[0].data_source.data.y[0] == {expected[0]}")
    assert tab.layers("spectrum", "Scatter")[0]["y"] == expected


def test_a_spike_is_masked_by_dragging_and_comes_back_when_the_mask_is_lifted(tab, mission, cli, tmp_path):
    archive, tdt = mission.archive, mission.tdts["LWS"]
    twin = Archive(shutil.copytree(archive.path, tmp_path / "twin"))
    query = f"""SELECT wavelength, flux * wavelength ^ 2 / {JANSKY} AS jy FROM lws_aar
                WHERE cal_set = ? AND tdt = '{tdt}' AND detector = 'LW2' AND itk = {mission.spike}"""
    spike = one(archive, query, ["published"])
    tab.open("/observation", tdt=tdt, cal="published", level="Scans")
    tab.start_selecting("level")
    tab.drag_around("level", *spike.values(), reach=9)
    tab.page.get_by_label("Reason").fill("it's a <b>spike</b>")
    expect(tab.page.locator("pre.command")).to_contain_text("spike</b>")
    commands = tab.page.locator("pre.command").inner_text().splitlines()
    tab.press("Mask and reprocess")
    expect(tab.page.get_by_text("Reprocessed.")).to_be_visible()

    assert one(archive, query, ["published"])["jy"] is None
    valid = f"SELECT count(*) FROM published.lws_aar WHERE valid AND tdt = '{tdt}'"
    assert one(archive, valid) == one(twin, valid) - 1
    assert [(mask["detector"], mask["reason"]) for mask in archive.masks(cal="published").rows()] == [
        ("LW2", "it's a <b>spike</b>")
    ]
    tab.layers("ratio", "Scatter")
    before, *after = tab.layers("level", "Scatter")
    assert pytest.approx(spike["jy"]) in before["y"]
    assert pytest.approx(spike["jy"]) not in values(after, "y")

    for line in commands:  # the page's commands do the same
        cli(*(word.replace(str(archive.path), str(twin.path)) for word in shlex.split(line)[1:]))
    results = "SELECT list(result_id ORDER BY table_name) FROM provenance WHERE cal_set = 'published'"
    assert one(twin, results) == one(archive, results)

    tab.page.get_by_role("checkbox").check()
    tab.press("Lift the ticked masks")
    expect(tab.page.get_by_role("checkbox")).to_have_count(0)
    assert one(archive, query, ["published"]) == spike


def test_pixels_of_a_frame_are_masked_by_dragging(tab, mission):
    tdt = mission.tdts["CAM"]
    query = "SELECT count(corrected) FROM cam_frame_pixels WHERE cal_set = 'sim' AND x = 5 AND y = ? AND mode = 'OBS'"
    tab.open("/observation", tdt=tdt, level="Frames")
    tab.start_selecting("level")
    tab.drag_around("level", 5, 9, reach=7)
    tab.choose("Mask", "those pixels, in all frames")
    tab.page.get_by_label("Reason").fill("hot")
    expect(tab.page.locator("pre.command")).to_contain_text(f"{tdt} --pixel 5,9 --reason hot")
    tab.press("Mask and reprocess")
    expect(tab.page.get_by_text("Reprocessed.")).to_be_visible()
    assert one(mission.archive, query, [9]) == 0
    assert one(mission.archive, query, [10]) > 20
    tab.page.get_by_role("checkbox").check()
    tab.press("Lift the ticked masks")
    expect(tab.page.get_by_role("checkbox")).to_have_count(0)
    assert one(mission.archive, query, [9]) > 20


def test_an_outlier_of_the_dark_trend_leads_to_its_observation(tab, mission):
    tab.open("/studies")
    outlier = tab.layers("quick", "Scatter")[-1]
    assert (set(outlier["detector"]), set(outlier["outlier"])) == ({"LW3"}, {"true"})
    tab.click("quick", outlier["x"][np.argmax(outlier["y"])], max(outlier["y"]))
    expect(tab.page.get_by_role("heading", name=mission.dark_outlier)).to_be_visible()


def test_a_study_takes_its_parameters(tab, mission):
    tab.open("/studies", study="cone_search")
    expect(tab.page.locator(".error")).to_contain_text("cone_search needs")
    place = one(mission.archive, "SELECT ra, dec FROM observations WHERE instrument = 'PHT'")
    for name, value in place.items():
        tab.page.get_by_label(name, exact=True).fill(str(value))
    tab.press("Run")
    expect(tab.page.get_by_role("link", name=mission.tdts["PHT"])).to_be_visible()


def test_sql_is_plotted_downloaded_refused_and_stopped(tab):
    def run(query):
        tab.page.get_by_label("Query").fill(query)
        tab.press("Run")

    tab.open("/sql")
    expect(tab.page.get_by_role("row", name="flux W cm-2 Line flux")).to_be_visible()
    run(
        """SELECT range AS "<img src=x>", CASE WHEN range = 123457 THEN 9 ELSE sin(range) END AS y FROM range(300000)"""
    )
    (drawn,) = tab.layers("quick", "Scatter")
    assert len(drawn["x"]) < 60_000
    assert (drawn["x"][np.argmax(drawn["y"])], max(drawn["y"])) == (123457, 9)
    assert tab.page.locator("img").count() == 0
    with tab.page.expect_download() as download:
        tab.page.get_by_role("link", name="fits").click()
    assert len(fits.getdata(download.value.path())) == 300_000
    run("CREATE TABLE t AS SELECT 1")
    expect(tab.page.locator(".error")).to_contain_text("only one query that reads")
    run("SELECT sum(hash(range)) FROM range(1000000000000000)")
    tab.press("Stop")
    expect(tab.page.locator(".error")).to_contain_text("the query was stopped")


def test_a_page_without_the_token_is_refused(tab):
    answer = tab.page.goto(tab.site + "/")
    assert answer.status == 403
    assert "with its token" in tab.page.inner_text("body")


def test_a_read_only_archive_cannot_be_published(browser, mission, tmp_path):
    archive = Archive(shutil.copytree(mission.archive.path, tmp_path / "archive"))
    archive.path.chmod(0o555)
    with explorer(archive) as address, browser.new_page(viewport=LAPTOP) as page:
        Tab(page, address).open("/observation", tdt=mission.tdts["LWS"], level="Scans")
        expect(page.get_by_text("This archive is read-only")).to_be_visible()
        expect(page.get_by_role("button", name="Drag to select")).to_be_hidden()
    archive.path.chmod(0o755)


def test_problems_are_explained_in_words(tab, mission):
    flagged = "FROM quality_summary WHERE cal_set = 'sim' AND problems IS NOT NULL ORDER BY tdt LIMIT 1"
    observation = one(mission.archive, flagged)
    name = observation["problems"].split(", ")[0]
    words = one(mission.archive, "SELECT meaning || '. ' || advice FROM problem_names WHERE problem = ?", [name])
    tab.open("/observation", tdt=observation["tdt"])
    expect(tab.page.get_by_role("listitem").filter(has_text=name)).to_contain_text(words)
