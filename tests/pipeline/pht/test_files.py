"""The archive's ISOPHOT files, written here by the published layouts."""

import numpy as np
import pytest
from pytest import approx
from support.helpers import one
from support.pht import HEADER, TDT

from isodb import Archive
from isodb.simulate.fits import write_product

pytestmark = pytest.mark.xdist_group("pht")


def write(folder, name, data=None, **header):
    return write_product(folder, name, {"INSTRUME": "PHT", **header}, data)


def counted(*axes):
    """An image whose value spells its own place: 1-based, first FITS axis in the last two digits."""
    return sum((place + 1) * 100.0**n for n, place in enumerate(np.indices(axes[::-1])[::-1])).astype("f8")


def test_cal_g_files_are_read_by_their_published_axes(tmp_path):
    images = {
        "PC2CRELIN": counted(121, 4, 3, 2),
        "PPDARK": counted(100, 3, 2),
        "PP2VIGN": counted(14, 25, 2),
        "PC1VIGN": counted(9, 25, 7),
        "PC2ILLUM_01": counted(4, 5, 2, 2),
        "PC1FLAT": counted(9, 7, 2),
        "PPFTOF": counted(14, 2),
        "PPPSF": counted(14, 14),
        "PC1CHOPCOR": counted(9, 8, 2),
        "PC1RESP_01": counted(9, 100),
        "PC2DARK": counted(100, 9, 2),
    }
    for name, image in images.items():
        write(tmp_path, name, image)
    write(tmp_path, "PCCMBBONE", {f"C{n}": np.array([n + 1, n + 51], "f4") for n in range(26)})
    write(tmp_path, "PSELNDR", {f"C{n}": np.arange(8, dtype="i4") + 10 * n for n in range(8)})
    write(tmp_path, "PDIE2TRANS", {f"C{n}": np.arange(3, dtype="f4") + 10 * n for n in range(4)})
    write(tmp_path, "PC1RESETI", {f"C{n}": np.array([value], "i4") for n, value in enumerate((8, 2, 3, 4, 5, 6))})
    write(
        tmp_path,
        "PTIMEDEP",
        {f"C{n}": np.array([text]) for n, text in enumerate((b"A", b"A_02", b"96050000000", b"x"))},
    )
    write(tmp_path, "PFLUXCONV", FCP3P29=1e12, FCC120=2e10)
    archive = Archive(tmp_path / "archive")
    report = archive.cal_import("own", tmp_path)
    assert [failure.cause for failure in report.failed] == ["should hold an image of 100 x 4 x 2, but has 100 x 9 x 2"]
    assert [name[-15:] for name in report.skipped] == ["pc1resp_01.fits"]
    for query, expected in {
        "correction FROM cal_pht_linearity WHERE volts = -1.16 AND pixel = 2 AND clock = 8": 1030203,
        "dark_err FROM cal_pht_dark WHERE orbit_phase = 0.07 AND detector = 'P2'": 20207,
        "factor FROM cal_pht_vignetting WHERE aperture = 5 AND throw = -150 AND wheel = 12": 20305,
        "factor FROM cal_pht_vignetting WHERE pixel = 5 AND throw = 180 AND wheel = 2": 12505,
        "factor + last_revolution FROM cal_pht_illumination WHERE pixel = 3 AND wheel = 12 AND fcs = 2": 1020403 + 93,
        "factor FROM cal_pht_filter_flat WHERE pixel = 9 AND wheel = 8": 10709,
        "factor FROM cal_pht_filter_flat WHERE detector = 'P3' AND wheel = 13": 113,
        "fraction FROM cal_pht_psf WHERE detector = 'P2' AND aperture = 4 AND wheel = 11": 1104,
        "seen FROM cal_pht_chopping_loss WHERE pixel = 2 AND dwell = 8": 10402,
        "factor FROM cal_pht_colour WHERE filter = 'P_11.5' AND shape = 'modified_1' AND parameter = 51": 59,
        "factor FROM cal_pht_colour WHERE filter = 'C_135' AND parameter = 1": 88 / 4 + 1,
        "dropped FROM cal_pht_selection WHERE detector = 'C100' AND readouts = 15": 64,
        "offset_gain FROM cal_pht_electronics WHERE die = 'DIE2' AND nominal_gain = 8": 31,
        "[reset_interval, a1, a0_err] FROM cal_pht_reset": [0.5, 4, 5],
        "list(filter ORDER BY c1) FROM cal_pht_flux_conversion": ["C_120", "P_3.29"],
        "file FROM cal_pht_file_dates": "A_02",
    }.items():
        assert one(archive, f"SELECT {query}") == expected, query


def test_raw_records_are_decoded_as_far_as_published_and_the_rest_is_asked_for(tmp_path, cli):
    for code, kinds in (("PPER", [0, 0, 13]), ("P1ER", [6, 6, 6])):
        status = np.array([9 << 12 | 2 << 3, 7 << 12 | 1, 9 << 12]) | np.array(kinds) << 8
        columns = {
            "PIXF": status,
            "PCS1": [819] * 3,
            "PCS2": [0] * 3,
            "TEMP": [3000] * 3,
            "CPOS": [0] * 3,
            "PIX": [0] * 3,
        }
        columns = {code + end: np.array(values).astype("u2").view("i2") for end, values in columns.items()}
        itk = np.array([10, 20, 99], "i4") + 100 * (code == "P1ER")
        write(tmp_path, code + TDT, {"GPSCTKEY": itk, "GPSCRPID": np.ones((3, 2), "u1"), **columns}, **HEADER)
    spans = {"CSGPIKST": [0, 100], "CSGPIKEN": [50, 200], "PSTAC2PS": [1, 4], "PSTAC3PS": [3, 0]}
    write(tmp_path, f"PSTA{TDT}", {name: np.array(values, "i4") for name, values in spans.items()}, **HEADER)
    cli("ingest", "-a", tmp_path / "archive", tmp_path)
    message = " ".join(cli("process", "-a", tmp_path / "archive", status=1).err.split())
    for need in (
        "pht_layout rows for product PPER, items readouts, destructive, on_target, on_position",
        "pht_layout rows for product PSTA, items clock",
        "pht_volts rows for detector P1",
        "pht_chopper rows for detector C100",
    ):
        assert need in message
    rows = Archive(tmp_path / "archive").sql("FROM pht_records ORDER BY itk").polars()
    assert rows.select("measurement", "detector", "reset_interval", "usable", "fcs1_emitter").rows()[:4] == [
        (1, "P1", 0.25, True, 2),
        (1, "P1", 1.0, False, 0),
        (None, None, 0.25, False, 0),
        (2, "C100", 0.25, True, 2),
    ]
    assert rows["fcs1_power"][0] == approx(10)
    assert rows["temperature"].gather([0, 3]).to_list() == approx([3.5020, 2.6461], abs=1e-4)
