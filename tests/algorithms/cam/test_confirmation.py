"""Which peaks are listed as stars, on images of white noise in which one star has met the tail of a hit."""

import numpy as np
import pytest

from isodb.algorithms.cam import beams, sources, stars
from isodb.schema.problems import Problem

PFOV = 3.0
OPTICAL, SHARP = beams.Optical(12.0), beams.Optical(3.0)
PLACE = (15 * PFOV, 16 * PFOV)


def listed(fluxes, kept_at_peak=1.0, companion=0.0, apart=(1.3, 0), optical=OPTICAL, echo=0.0, unrest=0.0, change=0.0):
    """The sources of one image for each flux, at steps of four pixels, with a noise of 1 in each pixel.

    The last three are shares of the star: left in its pixels at the next pointing, and how its frames differ.
    """
    line, column = np.divmod(np.arange(1024), 32)
    x = PFOV * (column + 4 * np.arange(len(fluxes))[:, None])
    y = PFOV * line + np.zeros(x.shape)
    beam = beams.in_pixel(optical, PFOV, 0.1 * optical.element)
    other = PLACE + PFOV * np.array(apart)
    shape = beam(x - PLACE[0], y - PLACE[1]) + companion * beam(x - other[0], y - other[1])
    light = np.array(fluxes)[:, None] * shape
    value = light + np.random.default_rng(1).normal(size=x.shape)
    value[1:] += echo * light[:-1]
    kept = np.where(shape == shape.max(), kept_at_peak, 1.0)
    zeros = np.zeros(x.shape)
    images = stars.Images(x, y, value, zeros + 1, unrest * light, kept, change * light, zeros, zeros, zeros > 0, PFOV)
    context = sources.Context(np.arange(len(fluxes)), np.full(len(fluxes), 20), 0.003, False, 7)
    return sources.find(images, value, context, optical, 5.0, 20)


def test_the_rim_confirms_a_star_whose_peak_lost_most_of_its_frames():
    (source,) = listed([100.0], kept_at_peak=0.4)
    assert source.significance < 40
    assert source.star.flux == pytest.approx(100, abs=3 * source.star.noise)


def test_a_faint_peak_that_lost_most_of_its_frames_is_no_source():
    assert len(listed([28.0])) == 1
    assert listed([28.0], kept_at_peak=0.4) == []


def test_a_star_whose_pointings_disagree_is_listed_with_that_problem():
    (source,) = listed([55.0, 95.0])
    assert source.significance < 40
    assert source.problems == {Problem.DISAGREEMENT}
    assert source.star.flux == pytest.approx(55, abs=2 * source.flux_err)


def test_a_peak_that_one_pointing_does_not_show_is_no_source():
    assert listed([0.0, 95.0]) == []


def test_two_pointings_that_disagree_make_no_source_if_a_third_is_blank():
    assert len(listed([35.0, 50.0, 85.0])) == 1
    assert listed([0.0, 50.0, 85.0]) == []


def test_a_source_that_stays_in_its_pixels_is_unstable():
    assert listed([30.0] * 2)[0].problems == set()
    assert listed([30.0] * 2, echo=0.6)[0].problems == {Problem.UNSTABLE}


@pytest.mark.parametrize("sign", [{"unrest": 0.6}, {"change": -0.5}])
def test_a_source_that_scatters_or_fades_like_a_tail_is_unstable(sign):
    assert listed([11.0] * 3, optical=SHARP)[0].problems == set()
    assert listed([11.0] * 3, optical=SHARP, **sign)[0].problems == {Problem.UNSTABLE}


def test_a_flux_that_changes_by_a_fifth_has_half_of_that_as_its_error():
    (source,) = listed([500.0], change=0.2)
    assert source.problems == set()
    assert source.flux_err == pytest.approx(50, rel=0.05)


def test_a_faint_source_needs_a_third_pointing():
    assert listed([18.0] * 2)[0].problems == {Problem.FEW_DATA}
    assert listed([15.0] * 3)[0].problems == set()


def test_a_stare_doubts_a_source_in_one_pixel_if_that_was_hit():
    assert listed([17.0], optical=SHARP)[0].problems == set()
    assert listed([17.0], optical=SHARP, kept_at_peak=0.85)[0].problems == {Problem.FEW_DATA}


def test_a_companion_in_the_next_pixel_of_a_sharp_beam_is_flagged():
    (pair,) = listed([300.0], companion=0.3, apart=(1, 1), optical=beams.Optical(2.0))
    assert Problem.CROWDED in pair.problems


@pytest.mark.parametrize("flux", [300.0, 2000.0, 20_000.0])
def test_two_stars_in_one_peak_are_flagged(flux):
    assert [source.problems for source in listed([flux])] == [set()]
    (pair,) = listed([flux], companion=0.7)
    assert pair.problems & {Problem.CROWDED, Problem.EXTENDED}
