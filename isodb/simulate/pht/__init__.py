"""Simulated ISOPHOT observations."""

from isodb.simulate.pht import mission
from isodb.simulate.request import Simulator

SIMULATORS: dict[str, Simulator] = dict.fromkeys(mission.AOTS, mission.simulate)
