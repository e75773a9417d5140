"""A simulated IRAS catalogue of the simulated sources."""

import csv
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from isodb.schema.spectra import IRAS_RESPONSES
from isodb.simulate.sky import Source

_BANDS = (60, 100)  # that the simulated sources are bright in
SCATTER = 0.03  # of a catalogue flux


def quoted_flux(source: Source, band: int) -> float:
    """Jy. The source's power through the band, over that of a source of constant lambda F_lambda and 1 Jy."""
    wavelengths, response = np.array(list(IRAS_RESPONSES[band].items())).T
    grid = np.linspace(wavelengths[0], wavelengths[-1], 4000)
    through = np.interp(grid, wavelengths, response)
    one_jansky = Source.JANSKY_AT_1_UM / (band * grid)
    return float(np.sum(source.flux(grid, np.array(0.3)) * through) / np.sum(one_jansky * through))


def write_catalog(path: Path, sources: Iterable[Source], iso_over_iras: float, rng: np.random.Generator) -> None:
    """Write a CSV file of the sources' IRAS fluxes, which are ISO's divided by `iso_over_iras`."""
    with path.open("w", newline="", encoding="utf-8") as file:
        rows = csv.writer(file)
        bands = [f"{column}_{band}" for band in _BANDS for column in ("fnu", "relunc", "fqual")]
        rows.writerow(["name", "ra", "dec", "class", *bands, "simulated"])
        for source in dict.fromkeys(sources):
            values: list[float] = []
            for band in _BANDS:
                flux = quoted_flux(source, band) / iso_over_iras / (1 + rng.normal(0, SCATTER))
                values += [round(flux, 3), 100 * SCATTER, 3]
            dec = float(np.clip(source.dec + rng.normal(0, 5 / 3600), -90, 90))
            kind = "warm" if source.temperature > 55 else "cold"
            rows.writerow([source.name, source.ra, round(dec, 5), kind, *values, "true"])
