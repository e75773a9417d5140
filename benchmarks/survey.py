"""Writes the survey's table into docs/accuracy.md: observations drawn at random, and judged right or flagged."""

import math
import multiprocessing
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import polars as pl
from lws_accuracy import heading, judged, row
from page import fill

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support import surveys
from support.surveys import cam, lws, pht

# Observations and seed; each of LWS's is processed three times. Tuning takes seeds under 100, and once a result
# has led to a change in an instrument's code, that instrument gets a new seed.
DRAWS = {cam.run: (3000, 2033), pht.run: (4400, 2033), lws.run: (900, 2037)}
HARDER = (240, 2038)
LEAST_USABLE = dict.fromkeys(["Lines", "Continuum points"], 0.85)
LEAST_USABLE |= dict.fromkeys(["With a CO ladder", "With fringes, on the axis", "L03 from LSPD"], 0.8)


def of_instrument(run):
    with tempfile.TemporaryDirectory() as folder:
        return run(Path(folder), *DRAWS[run])


def share(value, holds):
    return "" if value is None or math.isnan(value) else judged(value, ".1%", holds(value))


def table(results):
    low, high = surveys.WITHIN_TWO_ERRORS
    heading(
        "Mode", "Observations", "Sound", "Results", "Confidently wrong", "False alarms", "Within 2 errors", "Flagged"
    )
    row("*Limit*", "", "", "", f"*{surveys.MOST_WRONG:.0%}*", f"*{surveys.MOST_FALSE_ALARMS:.0%}*", "*90 to 99%*", "")
    for own in surveys.figures(results).rows(named=True):
        row(
            *(str(own[name]) for name in ("mode", "observations", "sound", "results")),
            share(own["wrong"], lambda value: value < surveys.MOST_WRONG),
            share(own["false_alarms"], lambda value: value < surveys.MOST_FALSE_ALARMS),
            share(own["within"], lambda value: low <= value <= high),
            f"{own['flagged']:.0%}",
        )


def together(results, name):
    return [found._replace(mode=f"{name}, all modes") for found in results]


def print_survey(of_cam, of_pht, of_lws):
    of_cam = [found._replace(mode=f"ISOCAM: {found.mode}") for found in of_cam]
    whole = lws.by_level(of_lws) + together(of_pht, "ISOPHOT and P32") + together(of_cam, "ISOCAM")
    for results in (whole, of_lws + of_pht + of_cam):
        table(results)
        print()


def survey(new):
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        print_survey(*pool.map(of_instrument, DRAWS))


def harder(new):
    with tempfile.TemporaryDirectory() as folder:
        rows = lws.run_harder(Path(folder), *HARDER)
    shares = pl.col("is_wrong", "is_flagged", "is_usable").mean()
    heading("Results", "Observations", "Number", "Confidently wrong", "Flagged", "Usable")
    for name, *counts, wrong, flagged, usable in (
        rows.group_by("of").agg(pl.col("tdt").n_unique(), pl.len(), shares).sort("of").rows()
    ):
        most_wrong = 0.015 if name.startswith("With") else surveys.MOST_WRONG
        least = LEAST_USABLE.get(name, 0)
        row(
            name,
            *map(str, counts),
            judged(wrong, ".1%", wrong < most_wrong),
            f"{flagged:.0%}",
            judged(usable, ".0%", usable >= least),
        )


if __name__ == "__main__":
    fill("accuracy.md", {"survey": survey, "harder": harder})
