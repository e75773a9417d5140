"""The calibration of ISOPHOT: published values, readers of its files, and recipes."""
