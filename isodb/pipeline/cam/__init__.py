"""The steps of the ISOCAM chain."""

from isodb.pipeline.step import Step

STEPS: tuple[Step, ...] = ()
