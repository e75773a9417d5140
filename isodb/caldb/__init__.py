"""Calibration: versions of each kind, the sets that name them, and selection for an observation."""
