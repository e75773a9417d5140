"""Simulated ISOCAM observations."""

from isodb.simulate.request import Request, Simulator


def _simulate(request: Request) -> list[str]:
    from isodb.simulate.cam.observation import simulate  # loads the compiler, which other instruments do without

    return simulate(request)


SIMULATORS: dict[str, Simulator] = dict.fromkeys(("C01", "C03", "C04", "C05"), _simulate)
