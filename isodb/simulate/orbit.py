"""When simulated observations take place, and the header keywords that say so."""

import itertools
from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from isodb.errors import UsageError

REVOLUTION_SECONDS = 86186
BOOSTS = (0.125, 0.5)  # orbital phases at which a bias boost restores the response
_REVOLUTION_162 = datetime(1996, 4, 26, 19, 49, 42)
_UTC_ZERO = datetime(1989, 1, 1)
_UTK_ZERO = datetime(1995, 11, 1)
_REVOLUTIONS = (*range(100, 381), *range(442, 876))  # of routine work with closed LWS flashes
_WINDOW = 0.36  # of a revolution, after each boost
_PER_WINDOW = 4


def slots(count: int, revolution: int | None, osn: int, rng: np.random.Generator) -> Iterator[tuple[str, float]]:
    """TDTs that end in `osn`, and orbital phases, in runs of four between bias boosts."""
    revolutions = _REVOLUTIONS if revolution is None else (revolution,)
    windows = list(itertools.product(revolutions, BOOSTS))
    per_window = max(_PER_WINDOW, -(-count // len(windows)))
    if per_window > 100:
        raise UsageError(f"{count} observations do not fit into {len(revolutions)} revolutions")
    # One window from each stretch of the mission, so that even a few observations span it.
    stretches = np.array_split(np.arange(len(windows)), -(-count // per_window))
    places = itertools.product((windows[rng.choice(stretch)] for stretch in stretches), range(per_window))
    for (own_revolution, boost), place in itertools.islice(places, count):
        phase = boost + _WINDOW * (place + rng.uniform(0.05, 0.3)) / per_window
        yield f"{own_revolution:03d}{int(phase * 1000):03d}{osn % 100:02d}", phase


class Clock:
    """An instrument's time keys, which count `ticks` a second from the start of the revolution."""

    def __init__(self, revolution: int, ticks: int) -> None:
        self.revolution, self.ticks = revolution, ticks
        self.zero = _REVOLUTION_162 + timedelta(seconds=(revolution - 162) * REVOLUTION_SECONDS)

    def utc(self, itk: Any) -> Any:
        """Whole seconds of UTC, as the headers count them, at these instrument time keys."""
        return int((self.zero - _UTC_ZERO).total_seconds()) + itk // self.ticks

    def utk(self, itk: Any) -> Any:
        """The uniform time key, in 1/24 s, at these instrument time keys."""
        return int((self.zero - _UTK_ZERO).total_seconds()) * 24 + itk * 24 // self.ticks

    def text(self, itk: int) -> str:
        """The time at an instrument time key, in the headers' form yydddhhmmss."""
        return (self.zero + timedelta(seconds=itk // self.ticks)).strftime("%y%j%H%M%S")


def observation_header(
    clock: Clock, start: int, end: int, aot: str, target: str, ra: float, dec: float, is_raster: bool, velocity: float
) -> dict[str, Any]:
    """What every product's header says of its observation. `start` is a time key at a whole second."""
    header = {
        "OBJECT": target,
        "EQUINOX": 2000.0,
        "EOHAUTCS": clock.text(start),
        "EOHAUTCE": clock.text(end),
        "EOHAAOTN": aot,
        "ATTRA": ra,
        "ATTDEC": dec,
        "ATTTYPE": "R" if is_raster else "P",
        "ATTERROR": 0,
        "TREFUTC1": clock.utc(start),
        "TREFUTC2": 0,
        "TREFUTK": clock.utk(start),
        "TREFITK": start,
        "TREFITKU": 1 / clock.ticks,
    }
    for number, itk in enumerate((start, (start + end) // 2, end), 1):
        phase = clock.revolution + itk / clock.ticks / REVOLUTION_SECONDS
        header |= {f"TREFCOR{number}": clock.utc(itk), f"TREFPHA{number}": phase, f"TREFDOP{number}": velocity}
    return header
