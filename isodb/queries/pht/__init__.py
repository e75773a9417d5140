"""The plots and exports of an ISOPHOT observation."""

from isodb.queries.subject import Exports, Plots

PLOTS: Plots = {}
EXPORTS: Exports = {}
