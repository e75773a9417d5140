"""The plots and exports of an LWS observation."""
