"""Users' spectra, bands and source lists, and what is measured on them."""

import json

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import FK4, SkyCoord
from astropy.modeling.models import BlackBody
from astropy.table import Table
from support.helpers import LATE, files_of, one

from isodb.schema.spectra import IRAS_RESPONSES

UNITS = {"flux_unit": "Jy", "wavelength_unit": "um"}
GRID = np.geomspace(20, 200, 900)


@pytest.fixture
def add(empty, tmp_path):
    """Ingests a spectrum: by default one of constant nu F_nu, with 60 Jy at 60 um and 100 Jy at 100 um."""

    def ingest(target, wavelength=GRID, flux=None, **details):
        path = tmp_path / f"{target}.txt"
        np.savetxt(path, np.c_[wavelength, wavelength if flux is None else flux], header=target)
        assert empty.ingest_spectrum(path, target, **UNITS, **details).failed == []

    return ingest


def photometry(archive, column="flux_jy"):
    return {row["band"]: row[column] for row in archive.study("synthetic_photometry").rows()}


def share(band, start, stop):
    """Of the signal of a source of constant nu F_nu, the part that comes from between two wavelengths."""
    wavelength = np.linspace(20, 150, 20_000)
    signal = np.interp(wavelength, *np.array(list(IRAS_RESPONSES[band].items())).T, right=0) / wavelength
    return signal[(wavelength > start) & (wavelength < stop)].sum() / signal.sum()


def write(path, text):
    path.write_text(text)
    return path


def test_an_error_column_has_the_unit_in_its_own_name(empty, tmp_path):
    path = write(tmp_path / "s.csv", "wavelength (um),flux (mJy),flux_err_jy\n50,2000,0.1\n60,3000,0.2\n")
    empty.ingest_spectrum(path, "X")
    assert empty.sql("SELECT flux_jy, flux_err_jy FROM spectra ORDER BY 1").polars().rows() == [(2, 0.1), (3, 0.2)]


def test_a_unit_given_in_place_of_an_unknown_one_is_mentioned(cli, empty, tmp_path):
    path = write(tmp_path / "s.csv", "wavelength (um),flux (gobbles)\n50,2\n60,3\n")
    assert "gobbles" in cli("ingest", "-a", empty.path, "--spectrum", path, "--target", "X", "--flux-unit", "Jy").err


def test_flight_spectrum_gives_its_known_fluxes(cli, empty, reference_data):
    words = ("ingest", "-a", empty.path, "--spectrum", reference_data / "real" / "NGC6302.tab", "--target", "NGC 6302")
    assert all(option in cli(*words, status=2).err for option in ("--flux-unit", "--wavelength-unit"))
    cli(*words, "--flux-unit", "Jy", "--wavelength-unit", "um")
    found = photometry(empty)
    assert (found["IRAS60"], found["IRAS100"]) == pytest.approx((940.3, 659.1), rel=0.01)


def test_extrapolation_of_a_flight_spectrum_is_within_its_allowance(empty, add, reference_data):
    wavelength, flux = np.loadtxt(reference_data / "real" / "NGC6302.tab").T
    add("cut", wavelength[wavelength > 43], flux[wavelength > 43])
    assert abs(photometry(empty)["IRAS60"] - 940.3) < photometry(empty, "extrapolation_err_jy")["IRAS60"] < 30


@pytest.mark.parametrize(("response", "correction"), [("photon", 1.273), ("energy", 1.387)])
def test_lw10_colour_correction(cli, empty, add, reference_data, response, correction):
    wavelength = np.geomspace(5, 20, 600)
    add("star", wavelength, BlackBody(5000 * u.K)(wavelength * u.um).value)
    words = ("ingest", "-a", empty.path, "--band", "LW10", reference_data / "real" / "filters" / "iso_lw10.fits")
    assert "--response" in cli(*words, "--reference-wavelength", 12, status=2).err
    cli(*words, "--reference-wavelength", 12, "--response", response)
    assert photometry(empty, "colour_correction")["LW10"] == pytest.approx(correction, rel=0.005)


def test_svo_curve_agrees_with_the_built_in_one(empty, add, reference_data):
    add("hot", flux=GRID**-2)
    empty.ingest_band(
        "SVO", reference_data / "real" / "filters" / "IRAS.IRAS.60mu.xml", response="energy", reference_wavelength=60
    )
    assert photometry(empty)["SVO"] == pytest.approx(photometry(empty)["IRAS60"], rel=1e-4)


def test_atlas_spectrum_states_its_units_in_comments(empty, reference_data):
    empty.ingest_spectrum(reference_data / "real" / "W33A_ISO_SWS.fits", "W33A")
    assert one(empty, "SELECT count(flux_err_jy) FROM spectra") == 49283
    assert one(empty, "SELECT instrument, ra FROM spectra_binned") == {"instrument": "SWS", "ra": 273.66433}


def test_dustpedia_table_loads_and_matches_by_name(empty, add, reference_data):
    path = reference_data / "real" / "DustPedia_IRAS_SCANPI.csv"
    empty.ingest_catalog("DustPedia", path)
    assert one(empty, "SELECT count(*) FROM catalog_dustpedia") == len(path.read_text().splitlines()) - 1
    assert one(empty, "SELECT fnu_60, fnu_100 FROM listed_sources WHERE name = 'ESO149-013'") == {
        "fnu_60": None,
        "fnu_100": -0.05,
    }
    add("eso 97-013")
    found = one(empty, "SELECT source, iras_jy, ratio FROM iras_comparison WHERE band = 'IRAS100'")
    assert found == {"source": "ESO097-013", "iras_jy": 322.51, "ratio": pytest.approx(100 / 322.51, rel=1e-4)}


def test_constant_nu_f_nu_needs_no_colour_correction_even_when_extrapolated(empty, add):
    add("flat", GRID[(GRID > 50) & (GRID < 110)])
    assert photometry(empty) == pytest.approx({"IRAS60": 60, "IRAS100": 100}, rel=0.002)
    shares = {"IRAS60": share(60, 50, 110), "IRAS100": share(100, 50, 110)}
    assert photometry(empty, "coverage") == pytest.approx(shares, abs=0.005)
    assert photometry(empty, "extrapolated") == pytest.approx(
        {band: 1 - seen for band, seen in shares.items()}, abs=0.015
    )


def test_gaps_are_bridged_but_not_counted_and_lines_keep_their_flux(empty, add):
    wavelength = np.arange(60, 150, 0.01)
    wavelength = wavelength[(wavelength < 90) | (wavelength > 95)]
    add("gap", wavelength, wavelength + 1000 * (np.abs(wavelength - 110) < 0.0501))
    # 110 Jy um at full response, against a band of 0.994e12 Hz.
    line = 110 * 2.998e14 / 110**2 / 0.994e12
    assert photometry(empty)["IRAS100"] == pytest.approx(100 + line, rel=0.002)
    assert photometry(empty, "coverage")["IRAS100"] == pytest.approx(1 - share(100, 90, 95), abs=0.005)


@pytest.mark.parametrize("name", ["s.csv", "s.ecsv", "s.fits", "s.vot"])
def test_spectrum_in_other_units_and_order(empty, tmp_path, name):
    wavelength = np.random.default_rng(0).permutation(GRID) * u.um
    flux = (wavelength.value * u.Jy).to(u.W / u.cm**2 / u.um, u.spectral_density(wavelength))
    table = Table({"FLUX": flux, "Wavelength": wavelength.to(u.AA), "error": flux / 10})
    if name == "s.csv":
        table.rename_columns(table.colnames, ["Flux [W cm-2 um-1]", "Wavelength (Angstrom)", "error"])
    table.write(tmp_path / name, format="votable" if name == "s.vot" else None)
    assert empty.ingest_spectrum(tmp_path / name, "x").failed == []
    assert photometry(empty) == pytest.approx({"IRAS25": 25, "IRAS60": 60, "IRAS100": 100}, rel=1e-3)
    # 10% on each of 900 points; the band weighs about 170 of them.
    assert photometry(empty, "flux_err_jy")["IRAS100"] == pytest.approx(10 / 170**0.5, rel=0.1)
    assert "overrules" in empty.ingest_spectrum(tmp_path / name, "x", flux_unit="W m-2 um-1").understood[0]
    assert photometry(empty)["IRAS100"] == pytest.approx(1e-2, rel=1e-3)
    assert photometry(empty, "flux_err_jy")["IRAS100"] == pytest.approx(1e-3 / 170**0.5, rel=0.1)


@pytest.mark.parametrize(
    "text",
    [
        "My source\n\n# lambda [um]   flux [mJy]\n50.5 1500.5\n100 2.0D+03\n",
        "wavelength;flux\r\num;mJy\r\n50,5;1.500,5\r\n100;2.000\r\n",
        'Wavelength (micron),Flux (mJy),Note\n50.5,"1,500.5",a\n,,\n100,2000,\n70,,gone\n',
    ],
)
def test_spectrum_as_people_type_it(empty, tmp_path, text):
    (tmp_path / "s.txt").write_bytes(text.encode("utf-16"))
    assert empty.ingest_spectrum(tmp_path / "s.txt", "x").failed == []
    assert empty.sql("SELECT wavelength, flux_jy FROM spectra ORDER BY ALL").polars().to_numpy() == pytest.approx(
        np.array([[50.5, 1.5005], [100, 2]])
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("wavelength;flux\n50;1,500\n100;2,000\n", "decimal or thousands"),
        ("50 1\n60 2 3\n70 4\n", "line 2 has 3 values"),
        ("50 one\n60 2\n70 4\n", "line 1: column2 'one' is not a number"),
        ("wavelength,flux\n#DIV/0!,1\n60,2\n70,4\n", "line 2: wavelength '#DIV/0!'"),
        ("50 1\n", "fewer than two"),
        ("-50 1\n60 2\n", "line 1: column1 -50 is negative"),
        ("wavelength flux\n50 1\n60 lots\n", "line 3: flux 'lots' is not a number"),
    ],
)
def test_bad_spectrum_is_refused(empty, tmp_path, text, cause):
    assert cause in empty.ingest_spectrum(write(tmp_path / "s.txt", text), "x", **UNITS).failed[0].cause
    assert not empty.path.exists()


def test_same_file_again_changes_nothing_and_other_units_correct_it(empty, add, tmp_path):
    add("x")
    before = files_of(empty)
    add("x")
    assert files_of(empty) == before
    empty.ingest_spectrum(tmp_path / "x.txt", "x", flux_unit="mJy", wavelength_unit="um")
    assert empty.gc().results_removed == 2
    assert photometry(empty)["IRAS100"] == pytest.approx(0.1, rel=1e-3)
    empty.ingest_spectrum(tmp_path / "x.txt", "y", **UNITS)
    assert one(empty, "SELECT list(target ORDER BY target) FROM spectra_binned") == ["x", "y"]
    empty.ingest_spectrum(tmp_path / "x.txt", "x", **UNITS, replace=True)
    assert one(empty, "SELECT list(target) FROM spectra_binned") == ["x"]
    other = write(tmp_path / "x.txt", "50 1\n60 2\n")
    assert "--replace" in empty.ingest_spectrum(other, "x", **UNITS).failed[0].cause
    assert empty.verify() == []


PSC = {
    "pscname": ["05327-0529"],
    "ra": [83.8],
    "dec": [-5.45],
    "fnu_60": [50.0],
    "relunc_60": [10],
    "fqual_60": [3],
    "cc_60": ["A"],
}


@pytest.mark.parametrize("form", ["ascii.csv", "ascii.ipac", "votable", "fits", "vizier"])
def test_point_source_catalogue_as_it_is_exported(empty, tmp_path, form):
    path = tmp_path / "psc"
    if form == "vizier":
        old = SkyCoord(83.8, -5.45, unit="deg").transform_to(FK4(equinox="B1950", obstime="J1983.5"))
        ra, dec = (
            old.ra.to_string(u.hour, sep=" ", precision=2, pad=True),
            old.dec.to_string(sep=" ", precision=1, pad=True),
        )
        lines = [
            "#RESOURCE=yCat_2125\n#Column\tIRAS\t(A10)\tname\n",
            "IRAS\tRA1950\tDE1950\tFnu_60\te_Fnu_60\tq_Fnu_60\tCC_60",
            ' \t"h:m:s"\t"d:m:s"\tJy\t%\t \t',
            "----------\t----------\t---------\t---------\t---\t-\t-",
            f"05327-0529\t{ra}\t{dec}\t5.000e+01\t 10\t3\tA\n",
        ]
        path.write_text("\n".join(lines))
    else:
        Table(PSC).write(path, format=form)
    assert empty.ingest_catalog("iras", path).failed == []
    found = one(empty, "SELECT name, ra, dec, fnu_60, fnu_60_err, fqual_60, cc_60 FROM listed_sources")
    assert list(found.values()) == pytest.approx(["05327-0529", 83.8, -5.45, 50, 5, 3, "A"], abs=1e-4)


def test_a_list_grows_and_later_entries_win(empty, tmp_path):
    empty.ingest_catalog("my ../list'", write(tmp_path / "1.csv", "name,fnu_60\nNGC 1,1\nNGC 2,2\n"))
    empty.ingest_catalog("my ../list'", write(tmp_path / "2.csv", "name,fnu_60,note\nngc0002,20,new\nNGC 3,3,\n"))
    assert one(empty, "SELECT list(fnu_60 ORDER BY fnu_60) FROM listed_sources") == [1, 3, 20]
    assert one(empty, "SELECT count(*) AS n, max(note) AS note FROM catalog_my_list_") == {"n": 3, "note": "new"}
    empty.ingest_catalog("my ../list'", tmp_path / "1.csv", replace=True)
    assert one(empty, "SELECT list(fnu_60 ORDER BY fnu_60) FROM listed_sources") == [1, 2]
    assert (
        "dec 95 is not within"
        in empty.ingest_catalog("bad", write(tmp_path / "3.csv", "ra,dec\n1,95\n")).failed[0].cause
    )


def test_matching_at_ra_zero_and_the_pole_and_by_name(empty, add, tmp_path):
    positions = {"seam": (359.998, 0.001), "pole": (10.0, 89.997), "apart": (100.0, 0.0), "NGC 7": None}
    for name, position in positions.items():
        add(name, position=position)
    rows = "name,ra,dec,fnu_100\na,0.002,-0.001,80\nb,190,89.997,80\napart,100.02,0,80\nngc0007,50,50,80\n"
    empty.ingest_catalog("iras", write(tmp_path / "iras.csv", rows))
    empty.ingest_catalog("classes", write(tmp_path / "classes.csv", "target,class\nSEAM,star\n"))
    found = {
        row["target"]: (row["source"], row["separation"], row["class"]) for row in empty.study("iras_comparison").rows()
    }
    assert found == {
        "seam": ("a", pytest.approx(np.hypot(14.4, 7.2)), "star"),
        "pole": ("b", pytest.approx(21.6), None),
        "NGC 7": ("ngc0007", None, None),
    }
    assert len(empty.study("iras_comparison", parameters={"match_radius": 80})) == 4


def test_selection_criteria(empty, add, tmp_path):
    good = {
        "fnu_100": 80,
        "fqual_60": 2,
        "fqual_100": 3,
        "cc_60": "B",
        "cc_100": "A",
        "var": 10,
        "cirr2": 5,
        "cirr3": 254,
    }
    cases = {
        None: {},
        "flux quality": {"fqual_60": 1},
        "too bright": {"fnu_100": 1000},
        "not a point source": {"cc_100": "C"},
        "variable": {"var": 99},
        "cirrus": {"cirr3": 255},
        "cirrus, crowded": {"cirr2": 6},
    }
    rows = [{"ra": 10.0 * n, "dec": 0.0, **good, **change} for n, change in enumerate(cases.values())]
    for n, row in enumerate(rows):
        add(f"s{n}", position=(row["ra"], 0))
    Table([*rows, rows[-1] | {"dec": 0.03}]).write(tmp_path / "iras.csv")
    empty.ingest_catalog("iras", tmp_path / "iras.csv")
    assert [row["rejected"] for row in empty.study("iras_matches").rows()] == list(cases)
    assert one(empty, "SELECT target FROM iras_comparison") == "s0"


def test_cirrus_corrections(cli, archive, tmp_path):
    archive.ingest_catalog(
        "iras", write(tmp_path / "iras.csv", "name,fnu_60,fnu_100,cirr2,cirr3\nSIM 1,900,900,1,200\n")
    )

    def run(method):
        out = cli("study", "-a", archive.path, "iras_comparison", "--set", f"cirrus={method}", "--format", "json").out
        return [row for row in json.loads(out) if row["tdt"] == LATE]

    (plain_60, plain), (sky_60, sky), (_, cirrus) = map(run, ("none", "cirr3", "cirr2"))
    # Section 5.9.4 with table 5.10 at 102 um: S = F f / (omega 1e6).
    assert (plain["iso_jy"] - sky["iso_jy"]) * 0.6758 / 0.1111 == pytest.approx(200)
    assert (sky_60, sky["iras_jy"]) == (plain_60, 900)
    assert (cirrus["iras_jy"], cirrus["iso_jy"]) == (pytest.approx(891), plain["iso_jy"])


@pytest.mark.parametrize(
    "words",
    [
        [],
        ["--spectrum", "x"],
        ["x", "--target", "y"],
        ["--catalog", "iras"],
        ["--catalog", "a", "--band", "b", "x"],
        ["x", "--response", "photon"],
    ],
)
def test_wrong_mixes_of_ingest_options(cli, empty, words):
    cli("ingest", "-a", empty.path, *words, status=2)
    assert not empty.path.exists()
