"""Steps, the planner that decides which to run, and the executor that runs them."""

from isodb.pipeline import cam, lws, pht

# In the order in which they run.
STEPS = {step.name: step for instrument in (lws, pht, cam) for step in instrument.STEPS}
