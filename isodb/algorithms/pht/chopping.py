"""What drift and the chopper's mode do to a chopped difference."""

import numpy as np
from scipy import optimize
from scipy.interpolate import BSpline

from isodb.algorithms import splits
from isodb.algorithms.arrays import Bools, Floats, Ints, divide

_CYCLES_PER_KNOT = 2
_MOST_KNOTS = 32
_TIME_CONSTANTS = np.geomspace(0.1, 200, 24)  # s
_RIDGE = 1e-3
_FEWEST_IN_HALF = 3


def drift(time: Floats, kind: Ints, means: Floats, counts: Floats, n_cycles: float) -> Floats:
    """The smooth change (V/s) that all slots of a chopped measurement share, with a mean of 0, by slot and pixel.

    Slots of one `kind`, from 0, have the same chopper step and the same place in the plateau, and so the same signal
    but for the drift. `counts` are the read-outs in their `means`. The curve is too stiff to follow the chopper.
    """
    if n_cycles < 1.9:
        return np.zeros(means.shape)
    degree = min(round(n_cycles) - 1, 3)
    knots = np.linspace(time.min(), time.max(), int(np.clip(n_cycles / _CYCLES_PER_KNOT, 2, _MOST_KNOTS)))
    curves = BSpline.design_matrix(time, np.pad(knots, degree, mode="edge"), degree).toarray()
    design = np.hstack([curves, kind[:, None] == np.arange(kind.max() + 1)])
    weighted = design.T * counts.T[:, None]
    inverse = np.linalg.pinv(weighted @ design, 1e-10, hermitian=True)
    found = curves @ (inverse @ weighted @ np.nan_to_num(means).T[..., None])[:, : curves.shape[1], 0].T
    return found - np.nan_to_num(divide((found * counts).sum(axis=0), counts.sum(axis=0)))


def halves_differ(means: Floats, on_source: Bools) -> bool:
    """Whether the source is another in the first half of a measurement than in the second, by a tenth or more.

    `means` are by plateau and pixel, in time order.
    """
    beside = np.roll(on_source, 1) | np.roll(on_source, -1)
    differences = (means - (np.roll(means, 1, axis=0) + np.roll(means, -1, axis=0)) / 2)[1:-1][
        (on_source & ~beside)[1:-1]
    ]
    differences = differences[:, np.isfinite(differences).any(axis=0)].sum(axis=1)
    early, late = np.array_split(differences[np.isfinite(differences)], 2)
    if len(late) < _FEWEST_IN_HALF:
        return False
    # Neighbours share a background, which makes the variance of their mean a third larger.
    error = np.sqrt(4 / 3 * (early.var(ddof=1) / len(early) + late.var(ddof=1) / len(late)))
    split = splits.compare(np.array([early.mean() - late.mean()]), np.array([error]))
    return split.is_large(0.1 * abs(early.mean() + late.mean()) / 2, 4.0)


def loss_ratio(dwells: Floats, seen: Floats, dwell: float, n_steps: int, window: tuple[float, float]) -> float:
    """What a sawtooth of `n_steps` loses of the source, over what rectangular chopping does.

    The table of the share that is `seen` at some `dwells` (s) tells the time constants of a linear detector. `window`
    is the part of a plateau that is averaged, in shares of it.
    """

    def losses(length: Floats, steps: int) -> Floats:
        x = np.asarray(length)[..., None] / _TIME_CONSTANTS
        mean = (np.exp(-window[0] * x) - np.exp(-window[1] * x)) / (x * (window[1] - window[0]))
        # The source lacks this much at its plateau's start, and the other steps together have it in excess.
        return mean * np.expm1(-(steps - 1) * x) / np.expm1(-steps * x) * steps / (steps - 1)

    design = np.vstack([losses(dwells, 2), _RIDGE * np.eye(len(_TIME_CONSTANTS))])
    shares = optimize.nnls(design, np.append(1 - seen, 0 * _TIME_CONSTANTS))[0]
    square, sawtooth = (float(losses(np.array(dwell), steps) @ shares) for steps in (2, n_steps))
    return sawtooth / square if square > 0 else 1.0
