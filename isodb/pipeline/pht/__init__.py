"""The steps of the ISOPHOT chain."""

from isodb.pipeline.step import Step

STEPS: tuple[Step, ...] = ()
