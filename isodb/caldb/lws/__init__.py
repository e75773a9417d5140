"""The calibration of LWS: published values, readers of its files, and recipes."""
