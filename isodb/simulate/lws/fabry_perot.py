"""The simulated Fabry-Perots: where an L03 or L04 sets them, and the light that Airy's function then lets through."""

from typing import NamedTuple

import numpy as np

from isodb.simulate.lws import instrument as lws
from isodb.simulate.lws.instrument import Floats
from isodb.simulate.lws.optics import modulation
from isodb.simulate.lws.setup import Setup
from isodb.simulate.sky import LINES

AOTS = ("L03", "L04")
_LIGHT = 299_792.458  # km/s
_PRIME = dict(zip(LINES, (1, 2, 2, 5, 6, 7, 8), strict=True))  # the detector that each line is observed with
_L03_LINES = (63.184, 157.741)
L04_LINES = (51.815, 63.184, 88.356, 157.741)
_POSITIONS = np.arange(4096)


class Setting(NamedTuple):
    """One mini-scan: the grating rests, and an etalon moves."""

    etalon: str
    grating: float  # position
    positions: np.ndarray  # of the etalon, in the order of a scan
    detector: int  # that the setting is made for


def _setting(setup: Setup, detector: int, centre: float, half_width: float, order: int | None = None) -> Setting | None:
    """A scan of four points to a resolution element; None if the etalon cannot reach it in this order."""
    etalon = "FPS" if detector < 3 else "FPL"
    gaps = lws.gap(etalon, _POSITIONS)
    step = centre / float(lws.resolving_power(np.array(centre))) / 4
    wanted = (order or round(2 * gaps[2048] / centre)) / 2 * np.arange(centre - half_width, centre + half_width, step)
    if wanted[0] < gaps[0] or wanted[-1] > gaps[-1]:
        return None
    grating = np.interp(-centre, -lws.wavelength(_POSITIONS, setup.revolution)[:, detector], _POSITIONS)
    positions = np.rint(np.interp(wanted, gaps, _POSITIONS)).astype(int)
    return Setting(etalon, float(grating), positions[::-1] if setup.options.start == "long" else positions, detector)


def settings(setup: Setup) -> list[Setting]:
    """An L03 steps the grating across two lines; an L04 rests on each line in turn."""
    found = []
    shift = (1 + setup.options.line_velocity / _LIGHT) / (1 + setup.velocity / _LIGHT)
    for line in _L03_LINES if setup.aot == "L03" else LINES if setup.options.all_orders else L04_LINES:
        detector = _PRIME[line]
        element = lws.BANDWIDTH[_PRIME[line]]
        if setup.aot == "L03":
            found += [_setting(setup, detector, line + element * (0.3 * n + 0.1), element / 4) for n in range(-3, 3)]
        else:
            orders = range(60, 130) if setup.options.all_orders else [None]
            found += [
                _setting(setup, detector, line * shift, line * setup.options.reach / _LIGHT, order) for order in orders
            ]
    return [setting for setting in found if setting]


def observe(setting: Setting, grating: float, setup: Setup) -> tuple[Floats, Floats, Floats, Floats]:
    """By position and detector: heliocentric wavelength, flux, photocurrent, and photocurrent per flux.

    The first two are those of the order nearest to the grating's centre; the photocurrent is that of all orders.
    """
    source = setup.source
    options = setup.options
    doppler = 1 + setup.velocity / _LIGHT
    gap = lws.gap(setting.etalon, setting.positions)[:, None]
    centre = lws.wavelength([grating], setup.revolution)

    def passed(seen: Floats) -> Floats:
        profile = 0.5 ** ((2 * (seen - centre) / lws.BANDWIDTH) ** 2)
        return lws.spectral_response(seen) * profile

    nearest = np.rint(2 * gap[len(gap) // 2] / centre)
    orders = [2 * gap / (nearest + side) for side in range(-3, 4)]
    signal = sum(
        passed(seen) * lws.throughput(setting.etalon, seen) * source.continuum(seen * doppler) for seen in orders
    )
    own = orders[3]
    spread = np.linspace(-3.5, 3.5, 57)
    weights = np.exp(-0.5 * spread**2) / np.exp(-0.5 * spread**2).sum()
    flux = source.continuum(own * doppler)
    for line, strength in source.lines():
        for part, weight in zip(spread, weights, strict=True):
            seen = np.full(
                centre.shape,
                line * (1 + (options.line_velocity + part * options.line_width / 2.3548) / _LIGHT) / doppler,
            )
            finesse = lws.resolving_power(seen) * seen / (2 * gap)
            # Airy's function, scaled so that each order's area is 1.
            airy = (
                np.hypot(1, 2 * finesse / np.pi)
                * 2
                * gap
                / seen**2
                / (1 + (2 * finesse / np.pi * np.sin(2 * np.pi * gap / seen)) ** 2)
            )
            signal = signal + strength * weight * airy * passed(seen) * lws.throughput(setting.etalon, seen)
            flux = flux + strength * weight * airy * (np.rint(2 * gap / seen) == nearest)
    return (
        own * doppler,
        flux,
        signal * modulation(own * doppler, setup, True),
        lws.spectral_response(own) * lws.throughput(setting.etalon, own),
    )
