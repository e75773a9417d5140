"""The steps: a folder for each instrument, and `spectra` for what all spectra share."""

from isodb.engine.registry import Steps
from isodb.pipeline import cam, lws, pht, sws

STEPS = Steps((step for instrument in (lws, sws, pht, cam) for step in instrument.STEPS), f"{__name__}:STEPS")
STEPS.add_installed()
