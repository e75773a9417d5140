"""Simulated ISOPHOT observations."""

from isodb.simulate.request import Simulator

SIMULATORS: dict[str, Simulator] = {}
