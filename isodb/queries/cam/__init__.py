"""The plots and exports of an ISOCAM observation."""

from isodb.queries.subject import Exports, Plots

PLOTS: Plots = {}
EXPORTS: Exports = {}
