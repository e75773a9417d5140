"""The calibration of ISOCAM: published values, readers of its files, and recipes."""
