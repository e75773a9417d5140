"""The calibration of SWS: published values."""
