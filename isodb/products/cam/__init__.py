"""The plots and exports of an ISOCAM observation."""
