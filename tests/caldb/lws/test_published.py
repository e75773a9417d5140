"""The built-in calibration against numbers printed elsewhere in the LWS Handbook."""

import numpy as np
import pytest

from isodb.algorithms.lws import grating
from isodb.schema.lws.instrument import DETECTORS

# Table 5.12: wavelength, detector and mean grating position.
LINES = [
    *[(51.815, "SW1", 1327), (51.815, "SW2", 2783), (57.330, "SW2", 1993), (57.330, "SW3", 3376)],
    *[(63.184, "SW2", 1124), (63.184, "SW3", 2584), (88.356, "SW5", 1579), (88.356, "LW1", 3142)],
    *[(121.889, "LW2", 2176), (145.525, "LW3", 1878), (145.525, "LW4", 3250)],
    *[(157.741, "LW3", 945), (157.741, "LW4", 2374)],
]
# Table 2.2, in orbit.
AT_REST = [46.2220, 56.2033, 66.1173, 75.6989, 84.7977, 102.425, 122.218, 141.809, 160.554, 177.971]


def geometry(archive, revolution):
    query = "FROM cal_lcgw WHERE cal_set = 'published' AND ? BETWEEN first_revolution AND last_revolution"
    rows = {row["detector"]: row for row in archive.sql(query, [revolution]).rows()}

    def column(name):
        return np.array([rows[detector][name] for detector in DETECTORS])

    powers = np.array([column(f"c{n}") for n in range(4)])
    return grating.Geometry(powers, column("angle"), column("grating_order"), column("lines"))


@pytest.mark.parametrize("revolution", [345, 346])
def test_the_13_calibration_lines(processed, revolution):
    found = grating.wavelength(np.array([line[2] for line in LINES], float), geometry(processed, revolution))
    assert len(LINES) == 13
    for (wavelength, detector, _), row in zip(LINES, found, strict=True):
        assert row[DETECTORS.index(detector)] == pytest.approx(wavelength, abs=0.07 if "SW" in detector else 0.15)


def test_wavelengths_with_the_grating_at_rest(processed):
    np.testing.assert_allclose(grating.wavelength_at_angle(60.0, geometry(processed, 500)), AT_REST, atol=0.001, rtol=0)


def test_fabry_perot_gaps_hold_the_orders_of_table_5_17(processed):
    gaps = {row["etalon"]: row for row in processed.sql("FROM cal_lcfw WHERE cal_set = 'published'").rows()}
    for etalon, wavelength, order in [
        ("FPS", 63.184, 87),
        ("FPS", 51.815, 106),
        ("FPL", 145.525, 70),
        ("FPL", 88.356, 115),
    ]:
        low, high = np.polyval([gaps[etalon][f"c{n}"] for n in (3, 2, 1, 0)], [0, 4095])
        assert low < order * wavelength / 2 < high


def test_fixed_darks_agree_with_the_measurements_of_revolution_650(processed):
    measured = [4.89, 2.15, 2.23, 1.21, 1.63, 2.39, 0.10, 0.49, 2.23, 1.40]
    rows = {row["detector"]: row for row in processed.sql("FROM cal_lcdk WHERE cal_set = 'published'").rows()}
    for detector, value in zip(DETECTORS, measured, strict=True):
        assert rows[detector]["dark"] == pytest.approx(value * 1e-16, abs=1.2 * rows[detector]["dark_err"])
