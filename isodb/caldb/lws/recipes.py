"""LWS calibration that is fitted to the archive's observations."""

from isodb.caldb.recipe import Recipe, lazy

RECIPES: dict[str, Recipe] = {
    "lcgr": lazy("isodb.caldb.lws.flux_fits:spectral_response"),
    "lws_nonlinearity": lazy("isodb.caldb.lws.flux_fits:nonlinearity"),
    "lws_lags": lazy("isodb.caldb.lws.memory_fits:lags"),
    "lcgw": lazy("isodb.caldb.lws.wavelength_fits:grating_angles"),
    "lcfw": lazy("isodb.caldb.lws.wavelength_fits:etalon_gaps"),
}
