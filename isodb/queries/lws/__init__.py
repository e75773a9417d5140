"""The plots and exports of an LWS observation."""

from isodb.queries.lws import plots
from isodb.queries.subject import Exports, Plots, Product

PLOTS: Plots = {"spectrum": Product("lws_aar", plots.spectrum, ("detector", "raster"))}
EXPORTS: Exports = {}
