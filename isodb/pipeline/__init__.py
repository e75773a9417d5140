"""Steps, the planner that decides which to run, and the executor that runs them."""

from isodb.pipeline import cam, lws, pht, sws
from isodb.store.ids import digest
from isodb.version import VERSION

# In the order in which they run.
STEPS = {step.name: step for instrument in (lws, sws, pht, cam) for step in instrument.STEPS}


def release() -> str:
    """Differs between installations that would compute different results."""
    return digest(VERSION, {step.name: step.version for step in STEPS.values()})
