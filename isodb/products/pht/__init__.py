"""The plots and exports of an ISOPHOT observation."""
