"""Simulated SWS observations."""

from isodb.simulate.sws.observation import SIMULATORS

__all__ = ["SIMULATORS"]
