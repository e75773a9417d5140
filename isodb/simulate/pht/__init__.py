"""Simulated ISOPHOT observations."""

from isodb.simulate.pht import mission, p32
from isodb.simulate.request import Simulator

SIMULATORS: dict[str, Simulator] = dict.fromkeys(mission.AOTS, mission.simulate) | {"P32": p32.simulate}
