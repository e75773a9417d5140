"""The LWS ramp kernel against stcal's fitter for JWST and Roman, on one hour of simulated ramps."""

import numpy as np
from measure import heading, least_cpu, row
from stcal.ramp_fitting.ols_cas22_fit import fit_ramps_casertano

from isodb.algorithms.lws import slopes
from isodb.algorithms.lws.jumps import Rules
from isodb.algorithms.lws.ramps import cut_ramps
from isodb.simulate.lws import instrument as lws
from isodb.simulate.lws.detector import READOUT_SECONDS, Effects, expected_noise, read_out

RAMPS, READOUTS, KEPT = 7200, 44, slice(5, 43)
ELECTRON = 1.602176634e-19  # C
JUMP = 4  # stcal's flag


def _accuracy(current, true, noise, flagged, glitch):
    """On ramps that follow no glitch, whose tail neither fitter knows of."""
    clear = ~(np.roll(glitch, 1, axis=0) | np.roll(glitch, 2, axis=0))
    z = ((current - true) / noise)[clear & np.isfinite(current)]
    return (
        f"{1.4826 * np.median(np.abs(z - np.median(z))):.2f} | {np.mean(np.abs(z) > 5):.2%} | "
        f"{flagged[glitch].mean():.0%} | {flagged[~glitch].mean():.2%}"
    )


def compare(new_folder):
    true = np.broadcast_to(10 * lws.DARK, (RAMPS, 10))
    packed, glitch, _ = read_out(true, READOUTS, Effects(), np.random.default_rng(1))
    words, itk = np.ascontiguousarray(packed.T), np.arange(RAMPS * READOUTS) * 186
    ramps = cut_ramps(
        itk, np.arange(RAMPS) * READOUTS, np.full(RAMPS, READOUTS), np.array([186.0]), np.array([0, len(itk)])
    )
    volts = lws.VOLTS_PER_UNIT / lws.GAINS / lws.JF4_GAIN[:, None]
    limits = (np.full(10, float(value)) for value in (*lws.READOUT_LIMITS, 0.05))
    electronics = slopes.Electronics(volts, lws.ZERO, *limits, np.full((RAMPS, 10), 0.055))
    rules = Rules(4.0, 0.04, 0.04, 2, 0, False, True, 10)
    ours, (values, counts, _) = least_cpu(
        slopes.fit_ramps, words, itk / 2**14, ramps, READOUT_SECONDS, electronics, rules
    )

    per_volt = lws.CAPACITANCE / ELECTRON
    electrons = ((packed & 4095) - lws.ZERO) * volts[np.arange(10), packed >> 12 & 7] * per_volt
    electrons = np.ascontiguousarray(electrons.reshape(RAMPS, READOUTS, 10)[:, KEPT].transpose(1, 0, 2), np.float32)
    noise = np.broadcast_to(lws.READ_NOISE * per_volt, (RAMPS, 10)).astype(np.float32)
    pattern = [[n + 1] for n in range(len(electrons))]
    arguments = (electrons, np.zeros(electrons.shape, np.int32), noise, READOUT_SECONDS, pattern)
    theirs, fit = least_cpu(fit_ramps_casertano, *arguments, use_jump=True)

    expected = expected_noise(true, READOUTS, Effects())
    heading()
    row(
        "LWS ramp kernel, an hour", f"{ours * 1e3:.1f} ms", f"stcal: {theirs * 1e3:.0f} ms", theirs / ours, "faster", 10
    )
    print("\n| | Scatter over the expected | Beyond 5 sigma | Glitches found | Other ramps flagged |")
    print("|---|--:|--:|--:|--:|")
    for name, current, flagged in (
        ("isodb", values[slopes.SLOPE] * lws.CAPACITANCE, counts[slopes.N_GLITCHES] > 0),
        ("stcal", fit.parameters[..., 1] * ELECTRON, (fit.dq & JUMP).any(axis=0)),
    ):
        print(f"| {name} | {_accuracy(current, true, expected, flagged, glitch)} |")
