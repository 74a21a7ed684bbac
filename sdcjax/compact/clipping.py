"""What clipping does to the power in each mel filter."""

import numpy as np
import scipy
from jaxtyping import Float

from sdcjax.features import FrontEnd

_REACH, _SLOPE = 3, 2
"""A band's distortion is flat up to so many times its frequency, and then falls so steeply."""


def clipped(
    spectra: Float[np.ndarray, "frames chunks filters"],
    overdrive: Float[np.ndarray, " chunks"],
    hertz: Float[np.ndarray, " filters"],
    front_end: FrontEnd,
) -> Float[np.ndarray, "frames chunks filters"]:
    """`spectra` if the loudest frame's power were `overdrive` times the square of the limit.

    By Bussgang's theorem, a clipped Gaussian signal is a weaker copy and uncorrelated distortion.
    """
    turn = np.exp(2j * np.pi * hertz / front_end.sample_rate)
    emphasis = abs(1 - front_end.preemphasis * turn) ** 2
    plain = spectra / emphasis
    power = plain.sum(axis=-1, keepdims=True) + 1e-20
    limit = np.sqrt(power.max(axis=0) / overdrive[:, None] / power).clip(max=8)
    kept = scipy.special.erf(limit / np.sqrt(2))
    total = kept - np.sqrt(2 / np.pi) * limit * np.exp(-(limit**2) / 2) + limit**2 * (1 - kept)
    spread = np.gradient(hertz) * (1 + (hertz / _REACH / hertz[:, None]) ** 2) ** -_SLOPE
    distortion = plain @ (spread / spread.sum(axis=1, keepdims=True) * emphasis)
    return (kept**2 * spectra + np.maximum(total - kept**2, 0) * distortion).astype(np.float32)
