"""Steps, the planner that decides which to run, and the executor that runs them."""

from isodb.pipeline import lws

# In the order in which they run.
STEPS = {step.name: step for step in lws.STEPS}
