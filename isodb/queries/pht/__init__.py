"""The plots and exports of an ISOPHOT observation."""

from isodb.queries.pht import exports, plots
from isodb.queries.subject import Exports, Plots, Product

_ALL = ("detector", "raster", "settings")
_WHOLE = ("detector", "settings")

PLOTS: Plots = {
    "map": Product("pht_maps", plots.maps, _WHOLE),
    "spectrum": Product("pht_spectra", plots.spectra, _ALL),
    "photometry": Product("pht_photometry", plots.photometry, _WHOLE),
    "timeline": Product("p32_solution", plots.timeline, ("settings",)),
    "aap": Product("pht_aap", plots.level("pht_aap", "brightness", "Surface brightness"), _ALL),
    "spd": Product("pht_spd", plots.level("pht_spd", "power", "In-band power"), _ALL),
    "scp": Product("pht_scp", plots.level("pht_scp", "signal", "Signal"), _ALL),
    "srd": Product("pht_srd", plots.level("pht_srd", "signal", "Signal"), _ALL),
    "erd": Product("raw_phtv|pht_readouts", plots.readouts, _ALL),
    "responsivity": Product(
        "pht_responsivity", plots.level("pht_responsivity", "responsivity", "Responsivity"), _WHOLE
    ),
}
EXPORTS: Exports = {
    "map": Product("pht_maps", exports.maps, _WHOLE),
    "spectrum": Product("pht_spectra", exports.tables("pht_spectra", "pht_lines"), _ALL),
    "photometry": Product("pht_photometry", exports.tables("pht_photometry", "pht_polarimetry"), _WHOLE),
    "timeline": Product(
        "p32_timeline", exports.tables("p32_timeline", "p32_plateaus", "p32_solution", "p32_fits"), ("settings",)
    ),
    "aap": Product("pht_aap", exports.tables("pht_aap"), _ALL),
    "spd": Product("pht_spd", exports.tables("pht_spd"), _ALL),
    "scp": Product("pht_scp", exports.tables("pht_scp", "pht_differences", "pht_drifts"), _ALL),
    "srd": Product("pht_srd", exports.tables("pht_srd", "pht_stability"), _ALL),
    "responsivity": Product("pht_responsivity", exports.tables("pht_responsivity"), _WHOLE),
}
