"""ISOPHOT's calibration kinds. Each detector has versions of its own, as it has its own Cal-G files."""

from dataclasses import replace
from typing import Any

from isodb.schema.columns import BOOL, DOUBLE, INT, TDT, TEXT, Column
from isodb.schema.kinds import Kind
from isodb.schema.pht.instrument import FILTER_NAMES, PIXELS
from isodb.schema.pht.tables import APERTURE, DETECTOR, FILTER, PIXEL

SPECTRUM_SHAPES = ("blackbody", "modified_1", "modified_2", "power_law")

_WHEEL = Column("wheel", INT, "Wheel position of the filter")
_ANY_PIXEL = replace(PIXEL, meaning="Pixel; NULL for all", optional=True)
_ANY_APERTURE = replace(APERTURE, meaning="Wheel position of the aperture; NULL for all", optional=True)
_ANY_FILTER = (
    replace(FILTER, meaning="Filter; NULL for all, or if `wheel` tells it", optional=True),
    replace(_WHEEL, optional=True),
)
_PHASE = Column("orbit_phase", DOUBLE, "Orbital phase")
_FCS = Column("fcs", INT, "1 or 2")
_DWELL = Column("dwell", DOUBLE, "Length of a chopper plateau", "s")
_SIGNAL = Column("signal", DOUBLE, "Signal as measured", "V/s")


def _value(name: str, meaning: str, unit: str = "") -> tuple[Column, Column]:
    return Column(name, DOUBLE, meaning, unit), Column(f"{name}_err", DOUBLE, "Its error", unit, optional=True)


def _kind(name: str, title: str, key: tuple[Column, ...], values: tuple[Column, ...], **details: Any) -> Kind:
    names = [column.name for column in key]
    choices = {"detector": tuple(PIXELS)} | ({"filter": FILTER_NAMES} if "filter" in names else {})
    if "pixel" in names:
        most = "CASE detector " + " ".join(f"WHEN '{name}' THEN {n}" for name, n in PIXELS.items()) + " END"
        details["rules"] = (*details.get("rules", ()), f"pixel BETWEEN 1 AND {most}")
    choices |= details.pop("choices", {})
    # Which of them an observation needs depends on its detector and mode, so none is listed as missing.
    usual: dict[str, Any] = {"choices": choices, "optional": True, "part": "detector"}
    details = usual | details
    return Kind(f"pht_{name}", f"PHT {title}", (DETECTOR, *key, *values), ("detector", *names), **details)


_DECODING = (
    Kind(
        "pht_layout",
        "Where the archive's PHT files keep what their manuals do not say",
        (
            Column("product", TEXT, "PPER, P1ER, P2ER, P2ES, PSER, PSTA, IIPH or IRPH"),
            Column("item", TEXT, "What is wanted, such as destructive"),
            Column("field", TEXT, "The file's column that holds it"),
            Column("element", INT, "Place within a vector column, from 1", optional=True),
            Column("first_bit", INT, "Its lowest bit, from 0; NULL for the whole value", optional=True),
            Column("bits", INT, "Its number of bits; NULL for one", optional=True),
            Column("inverted", BOOL, "A flag that is true when it is 0", optional=True),
        ),
        ("product", "item"),
        choices={"product": ("PPER", "P1ER", "P2ER", "P2ES", "PSER", "PSTA", "IIPH", "IRPH")},
        rules=("element >= 1", "first_bit BETWEEN 0 AND 31", "bits BETWEEN 1 AND 32"),
        optional=True,
        part="product",
    ),
    _kind(
        "codes",
        "meanings of the codes in PSTA and in raster headers",
        (
            Column("item", TEXT, "beam, polariser, clock, data_reduction or raster"),
            Column("code", INT, "The value in the file"),
        ),
        (Column("meaning", TEXT, "In that order: open or dark; degrees or none; kHz; a number; rows or zigzag"),),
        choices={"item": ("beam", "polariser", "clock", "data_reduction", "raster")},
    ),
    _kind(
        "volts",
        "conversion of read-outs to volts",
        (
            Column("offset_code", INT, "Commanded DIE offset that the row is for; NULL for all", optional=True),
            Column("gain_code", INT, "Likewise the gain", optional=True),
            PIXEL,
        ),
        (
            Column("channel", INT, "The pixel's place in the column of read-outs, from 1"),
            Column("zero", DOUBLE, "Read-out of 0 V"),
            Column("factor", DOUBLE, "Volts per read-out unit", "V"),
        ),
        rules=("factor <> 0", "channel >= 1"),
    ),
    _kind(
        "chopper",
        "chopper throw for each measured position",
        (Column("position", DOUBLE, "The CPOS word"),),
        (Column("throw", DOUBLE, "Throw along +Y; the FCSs are at +460 and -460", "arcsec"),),
    ),
    _kind(
        "thermometers",
        "temperature sensors",
        (),
        (
            *(Column(name, DOUBLE, f"Constant {name.upper()}") for name in ("a", "b", "k", "c1", "c2")),
            Column("series", DOUBLE, "Resistance Rk", "kOhm"),
            Column("shunt", DOUBLE, "Resistance Rp; NULL if infinite", "kOhm", optional=True),
        ),
    ),
    Kind(
        "pht_electronics",
        "PHT amplifier constants, from which the user may derive `pht_volts`",
        (
            Column("die", TEXT, "DIE1 or DIE2"),
            Column("nominal_gain", INT, "1, 8 or 40"),
            Column("fixed_offset", DOUBLE, "Fixed offset"),
            Column("gain_offset", DOUBLE, "Offset that depends on the gain", "V"),
            Column("signal_gain", DOUBLE, "Signal gain"),
            Column("offset_gain", DOUBLE, "Offset gain"),
        ),
        ("die", "nominal_gain"),
        "PDIE1TRANS or PDIE2TRANS",
        choices={"die": ("DIE1", "DIE2")},
        optional=True,
        part="die",
    ),
    Kind(
        "pht_file_dates",
        "Dates from which PHT's Cal-G files hold; for look-up only",
        (
            Column("root", TEXT, "Generic name"),
            Column("valid_from", TEXT, "As yydddhhmmss"),
            Column("file", TEXT, "File to use"),
            Column("comment", TEXT, "Comment", optional=True),
        ),
        ("root", "valid_from"),
        "PTIMEDEP",
        optional=True,
    ),
)

_SIGNALS = (
    _kind("wheels", "wheel positions of the filters", (FILTER,), (_WHEEL,)),
    _kind(
        "linearity",
        "ramp linearity",
        (
            Column("clock", INT, "Read-out clock; NULL for all", "kHz", optional=True),
            _ANY_PIXEL,
            Column("volts", DOUBLE, "CRE output", "V"),
        ),
        _value("correction", "Added to it", "V"),
        archive_file="PPCRELIN, PC1CRELIN or PC2CRELIN",
    ),
    _kind(
        "selection",
        "read-outs dropped after a reset",
        (Column("readouts", INT, "Non-destructive read-outs of a ramp"),),
        (Column("dropped", INT, "Leading ones to drop"),),
        archive_file="PSELNDR",
        rules=("dropped >= 0",),
    ),
    _kind(
        "reset",
        "reset interval normalisation",
        (Column("reset_interval", DOUBLE, "Reset interval", "s"), Column("data_reduction", INT, "Its factor")),
        (*_value("a0", "Offset", "V/s"), *_value("a1", "Factor of the signal")),
        archive_file="PP1RESETI, PC1RESETI, ...",
        rules=("a1 > 0", "reset_interval > 0"),
    ),
    _kind(
        "dark",
        "dark signals through the orbit",
        (_ANY_PIXEL, _PHASE),
        _value("dark", "Dark signal", "V/s"),
        archive_file="PPDARK, PC1DARK, PC2DARK or PSDARK",
        rules=("orbit_phase BETWEEN 0 AND 1",),
    ),
    _kind("simple_dark", "mean dark signals", (_ANY_PIXEL,), _value("mean_dark", "Dark signal", "V/s")),
    _kind(
        "signal_linearity",
        "signal linearisation",
        (*_ANY_FILTER, _ANY_PIXEL, _SIGNAL),
        (
            *_value("corrected", "Signal at a constant responsivity", "V/s"),
            Column("lowest", DOUBLE, "Start of the calibrated range", "V/s", optional=True),
            Column("highest", DOUBLE, "Its end", "V/s", optional=True),
        ),
        archive_file="PP1SLINR, PC1SLINR, ...",
    ),
    _kind(
        "vignetting",
        "vignetting",
        (*_ANY_FILTER, _ANY_APERTURE, _ANY_PIXEL, Column("throw", DOUBLE, "Chopper throw", "arcsec")),
        _value("factor", "Multiplies the signal"),
        archive_file="PP1VIGN, PC1VIGN, ...",
        rules=("factor > 0",),
    ),
    _kind(
        "chopping_loss",
        "share of a difference that is seen when chopping",
        (_ANY_PIXEL, _DWELL),
        _value("seen", "Divides the difference"),
        archive_file="PPCHOPCOR, PC1CHOPCOR or PC2CHOPCOR",
        rules=("seen > 0", "dwell > 0"),
    ),
    _kind(
        "pattern_ramps",
        "logical ramps that give a pattern's two signals",
        (Column("logical_ramp", INT, "One that is used, from 1: first those off source, then those on it"),),
        (),
        rules=("logical_ramp >= 1",),
    ),
    _kind(
        "pattern_loss",
        "chopping loss of patterns",
        (_DWELL, _ANY_PIXEL, replace(_SIGNAL, meaning="On less off, as measured")),
        _value("corrected", "On less off, corrected", "V/s"),
        archive_file="PP1CHOPSIG, PC1CHOPSIG, ...",
    ),
)

_FLUXES = (
    _kind(
        "capacitance",
        "integration capacitance",
        (),
        (Column("capacitance", DOUBLE, "Capacitance", "F"),),
        rules=("capacitance BETWEEN 1e-16 AND 1e-9",),
    ),
    _kind(
        "fcs_power",
        "in-band power of the FCSs",
        (*_ANY_FILTER, _FCS, Column("emitter", INT, "1 or 2"), Column("heating", DOUBLE, "Heating power", "mW")),
        _value("power", "In-band power: in W on a pixel of PHT-C, in W/mm2 for PHT-P"),
        rules=("heating > 0", "power > 0"),
        archive_file="PP1FCSPOW, PC1FCSPOW, ...",
        readable=False,
    ),
    _kind(
        "illumination",
        "illumination of the arrays by the FCSs",
        (*_ANY_FILTER, _FCS, _ANY_PIXEL),
        _value("factor", "Multiplies the in-band power"),
        archive_file="PC1ILLUM or PC2ILLUM",
        rules=("factor > 0",),
    ),
    _kind(
        "responsivity",
        "default responsivities",
        (_ANY_PIXEL, _PHASE),
        _value("responsivity", "Responsivity", "A/W"),
        rules=("responsivity > 0", "orbit_phase BETWEEN 0 AND 1"),
        archive_file="PPRESP, PC1RESP or PC2RESP",
        readable=False,
    ),
    _kind(
        "filter_flat",
        "filter-to-filter factors and flat fields",
        (*_ANY_FILTER, _ANY_PIXEL),
        _value("factor", "Multiplies the responsivity"),
        archive_file="PPFTOF, PC1FLAT or PC2FLAT",
        rules=("factor > 0",),
    ),
    _kind(
        "flux_conversion",
        "in-band power per flux density",
        _ANY_FILTER,
        (Column("c1", DOUBLE, "The constant C1", "m2 Hz"),),
        archive_file="PFLUXCONV",
        rules=("c1 > 0",),
    ),
    _kind(
        "psf",
        "share of a point source that is seen",
        (*_ANY_FILTER, _ANY_APERTURE),
        (
            Column("fraction", DOUBLE, "Within the aperture, or on the whole array"),
            Column("pixel_fraction", DOUBLE, "On one pixel that it is centred on", optional=True),
        ),
        archive_file="PPPSF or PCPSF",
        rules=("fraction > 0", "pixel_fraction > 0"),
    ),
    _kind(
        "solid_angle",
        "effective solid angles",
        (*_ANY_FILTER, _ANY_APERTURE, _ANY_PIXEL),
        _value("solid_angle", "Effective solid angle", "sr"),
        rules=("solid_angle BETWEEN 1e-11 AND 1e-5",),
        archive_file="PPOMEGA, or the values of PC1OMEGA or PC2OMEGA as a table",
    ),
    _kind(
        "apertures",
        "sizes of PHT-P's apertures",
        (APERTURE,),
        (Column("diameter", DOUBLE, "Diameter", "arcsec"), Column("area", DOUBLE, "Area", "mm2")),
        rules=("diameter > 0", "area > 0"),
    ),
    _kind(
        "pixels",
        "places of PHT-C's pixels on the sky",
        (PIXEL,),
        (
            Column("y", DOUBLE, "Offset from the array's centre along +Y", "arcsec"),
            Column("z", DOUBLE, "Offset along +Z", "arcsec"),
            Column("size", DOUBLE, "Side", "arcsec"),
        ),
        rules=("size > 0",),
        archive_file="PC1OMEGA or PC2OMEGA",
        readable=False,
    ),
    _kind(
        "colour",
        "colour corrections",
        (
            FILTER,
            Column("shape", TEXT, ", ".join(SPECTRUM_SHAPES)),
            Column("parameter", DOUBLE, "Temperature in K, or the index of a power law in frequency"),
        ),
        (Column("factor", DOUBLE, "Quoted over true flux density"),),
        archive_file="PCCBB, PCCMBBONE, PCCMBBTWO or PCCPOWER",
        choices={"shape": SPECTRUM_SHAPES},
        part="shape",
        rules=("factor > 0",),
    ),
)

_RESPONSES = {
    "point": ("staring at a point source", "V s-1 Jy-1"),
    "extended": ("staring at an extended source", "V s-1 MJy-1 sr"),
    "chopped_point": ("chopping a point source", "V s-1 Jy-1"),
    "chopped_extended": ("chopping an extended source", "V s-1 MJy-1 sr"),
}
_SPECTROMETER = (
    _kind(
        "spectral_response",
        "wavelengths and responses of PHT-S",
        (PIXEL,),
        (
            Column("wavelength", DOUBLE, "Wavelength", "um"),
            *(
                replace(column, optional=True)
                for name, (meaning, unit) in _RESPONSES.items()
                for column in _value(name, f"Response when {meaning}", unit)
            ),
        ),
        archive_file="PSPECAL",
        rules=("wavelength BETWEEN 1 AND 20",),
    ),
    _kind(
        "dynamic",
        "dynamic calibration of PHT-S",
        (PIXEL, Column("time", DOUBLE, "Time since the measurement began", "s"), _SIGNAL),
        (
            Column("flux", DOUBLE, "Flux density of a point source that gives it", "Jy"),
            Column("weight", DOUBLE, "Weight of a ramp; NULL for 1", optional=True),
        ),
        rules=("time > 0", "signal > 0", "weight >= 0"),
        grid=(("pixel",), ("time",), ("signal",)),
        archive_file="PSDYNAMIC, with PSDYNWT,",
        readable=False,
    ),
    _kind(
        "chopped_response",
        "change of PHT-S's chopped response with the signal",
        (_ANY_PIXEL,),
        (
            Column("a0", DOUBLE, "The response is multiplied by a0 + a1 (on - off)"),
            Column("a1", DOUBLE, "See `a0`", "s/V"),
        ),
    ),
    _kind(
        "line_widths",
        "line profile of PHT-S",
        (Column("first_pixel", INT, "1 for SS, 65 for SL"),),
        (Column("fwhm", DOUBLE, "Width of an unresolved line", "um"),),
        rules=("fwhm > 0",),
        complete={"first_pixel": (1, 65)},
    ),
)

_LINKS = Kind(
    "pht_links",
    "PHT measurements that belong together",
    (
        TDT,
        Column("role", TEXT, "What the other is to it: background, responsivity or map"),
        Column("measurement", INT, "Its measurement; NULL for all on the sky", optional=True),
        Column("other_tdt", TEXT, "The other observation; NULL for the same one", optional=True),
        Column("other_measurement", INT, "The other measurement; NULL for those that match", optional=True),
        Column("level", TEXT, "Where a background is subtracted: scp, aap or, if NULL, spd", optional=True),
    ),
    ("tdt", "role", "measurement", "other_tdt", "other_measurement"),
    choices={"role": ("background", "responsivity", "map"), "level": ("scp", "spd", "aap")},
    rules=(
        "regexp_full_match(tdt, '[0-9]{8}')",
        "regexp_full_match(other_tdt, '[0-9]{8}')",
        "other_tdt IS NOT NULL OR other_measurement IS NOT NULL",
    ),
    optional=True,
    per_observation=True,
)

KINDS = (*_DECODING, *_SIGNALS, *_FLUXES, *_SPECTROMETER, _LINKS)
