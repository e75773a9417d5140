"""LWS files written from the record structures of Gry et al. (2003), section 7.2, without isodb's simulator."""

import numpy as np
from astropy.io import fits

from isodb.simulate.orbit import Clock, observation_header

TDT = "50001001"
SECOND = 2**14  # time keys
START = 21_000 * SECOND  # an orbital phase of 0.244
REST = np.array([46.222, 56.2033, 66.1173, 75.6989, 84.7977, 102.425, 122.218, 141.809, 160.554, 177.971])


def write(folder, code, columns, aot="L01", **keywords):
    """`columns` has a FITS format, values and perhaps a unit for each name."""
    header = observation_header(Clock(500, SECOND), START, START + 600 * SECOND, aot, "MOCK", 83.0, -5.0, False, 0.0)
    primary = fits.PrimaryHDU()
    primary.header.update(header, ORIGIN="SIMULATED", TELESCOP="ISO", INSTRUME="LWS", FILENAME=code + TDT, **keywords)
    table = fits.BinTableHDU.from_columns(
        [fits.Column(name, form, *unit, array=np.array(values)) for name, (form, values, *unit) in columns.items()]
    )
    path = folder / f"{code.lower()}{TDT}.fits"
    fits.HDUList([primary, table]).writeto(path)
    return path


def prefix(itk):
    return {"GPSCTKEY": ("J", itk), "GPSCRPID": ("2B", np.ones((len(itk), 2))), "GPSCFILL": ("I", 0 * itk)}


def lsan(folder, wavelength, flux, status=0, aot="L01", unit="", **keywords):
    """Table 7.25. Four scans with 1% of noise over `wavelength`, which is by step and detector, as `status` may be."""
    n = len(wavelength)
    ramp = np.repeat(np.arange(4 * n), 10)
    at = np.tile(wavelength, (4, 1)).ravel()
    columns = {
        "LSANUTK": ("J", 12 * ramp),
        "LSANRPID": ("2B", np.ones((len(at), 2))),
        "LSANFILL": ("I", 0 * ramp),
        "LSANLINE": ("J", 0 * ramp + 1),
        "LSANDET": ("J", np.tile(np.arange(10), 4 * n)),
        "LSANSDIR": ("J", 0 * ramp),
        "LSANSCNT": ("J", ramp // n),
        "LSANWAV": ("E", at),
        "LSANWAVU": ("E", 0 * at),
        "LSANFLX": ("E", flux(at) * np.random.default_rng(1).normal(1, 0.01, len(at)), unit),
        "LSANFLXU": ("E", 0 * at + 0.01),
        "LSANSTAT": ("J", np.tile(np.broadcast_to(0b11100000 | status, (n, 10)), (4, 1)).ravel()),
        "LSANITK": ("J", START + ramp * SECOND // 2),
    }
    return write(folder, "LSAN", columns, aot, **keywords)


def lspd(folder, itk, **keywords):
    """Table 7.16, of half-second ramps."""
    zeros, each = 0 * itk, np.ones((len(itk), 10))
    grating = zeros + 2000
    columns = {
        **prefix(itk),
        **{f"LSPD{name}": ("J", zeros) for name in ("TYPE", "ADET", "LINE", "SCNT", "SDIR")},
        "LSPDGCP": ("J", grating),
        "LSPDGLVP": ("E", grating),
        "LSPDGLVU": ("E", zeros),
        "LSPDFPOS": ("J", zeros),
        **{f"LSPD{name}": ("10E", 1e-15 * each) for name in ("PHC", "PHCU", "DPUD", "DUUD")},
        "LSPDSTAT": ("10B", 0b11100000 * each),
        "LSPDMAUX": ("I", zeros + (44 << 4 | 1)),
    }
    return write(folder, "LSPD", columns, **keywords)


def line(wavelength, centre, flux, fwhm):
    sigma = fwhm / np.sqrt(8 * np.log(2))
    return flux / (sigma * np.sqrt(2 * np.pi)) * np.exp(-0.5 * ((wavelength - centre) / sigma) ** 2)


def etalon_line(wavelength, centre, flux):
    half = centre / 8450 / 2
    return flux * half / np.pi / ((wavelength - centre) ** 2 + half**2)


def grating_scan(folder, **keywords):
    """Ten elements to either side of the rest position. LW4 has [C II], with 1e-17 W cm-2."""
    wavelength = REST + np.arange(-40, 41)[:, None] * np.repeat([0.29, 0.6], 5) / 4
    return lsan(folder, wavelength, lambda at: 1e-17 + line(at, 157.741, 1e-17, 0.6), **keywords)


def etalon_scan(folder, aot="L04", centre=57.33, active=1, **keywords):
    """A scan of FPS around one line of 1e-16 W cm-2, which is [N III] by default."""
    middles = np.where(np.arange(10) == active, centre, REST)
    wavelength = middles * (1 + np.arange(-60, 61)[:, None] / 8450 / 4)
    keywords.setdefault("status", (np.arange(10) == active) << 10)
    return lsan(folder, wavelength, lambda at: 1e-15 + etalon_line(at, centre, 1e-16), aot=aot, **keywords)
