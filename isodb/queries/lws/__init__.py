"""The plots and exports of an LWS observation."""

from isodb.queries.lws import exports, inspection, plots
from isodb.queries.subject import Exports, Plots, Product

_PART = ("detector", "raster")

PLOTS: Plots = {
    "spectrum": Product("lws_aar", plots.spectrum, _PART),
    "averaged": Product("lws_spectra", plots.averaged, _PART),
    "lines": Product("lws_lines", plots.lines, _PART),
    "line-maps": Product("lws_line_maps", plots.line_maps),
    "map": Product("lws_maps", plots.maps, ("detector", "settings")),
    "timeline": Product("lws_parallel", inspection.timeline, _PART),
    "photocurrents": Product("lws_spd", inspection.photocurrents, _PART),
    "ramps": Product("raw_lger|raw_lser|raw_ller", inspection.ramps, ("detector", "settings")),
    "flashes": Product("lws_flashes", inspection.flashes, ("detector",)),
    "drift": Product("lws_groups", inspection.drift, _PART),
    "response": Product("lws_groups", inspection.response, ("detector",)),
    "rsrf": Product("lws_binned", inspection.spectral_response, _PART),
    "miniscans": Product("lws_miniscans", inspection.miniscans, _PART),
    "raster": Product("lws_parallel|lws_groups", inspection.raster),
}

EXPORTS: Exports = {
    "spectrum": Product("lws_spectra", exports.spectrum, _PART),
    "brightness": Product("lws_extended", exports.brightness, _PART),
    "lines": Product("lws_lines", exports.lines, _PART),
    "line-maps": Product("lws_line_maps", exports.line_maps),
    "map": Product("lws_maps", exports.maps, ("detector", "settings")),
    "pointings": Product("lws_pointings", exports.pointings, _PART),
    "lsan": Product("lws_aar", exports.lsan, _PART),
    "lspd": Product("lws_steady|lws_strong_source|lws_quarter_second|lws_spd", exports.lspd),
}
