"""The plots and exports of an SWS observation."""
