"""A changed environment: another channel, and added noise."""

import dataclasses
import math

import numpy as np
from jaxtyping import Float

from sdcjax.errors import InputError

# The power of each kind of noise falls as frequency to this exponent.
_NOISE_SLOPES = {"white": 0, "pink": 1, "brown": 2}


@dataclasses.dataclass(frozen=True)
class Distortion:
    """Passes speech through a channel, then adds noise.

    Attributes:
        snr_db: The utterance's mean power over the noise's, in dB. `None` adds no noise.
        band: The channel's pass band in hertz, such as `(300, 3400)` for a telephone, with the
            slopes of a fourth-order Butterworth filter. `None` passes everything.
        noise: `white`, `pink` or `brown`.
        seed: Together with an utterance's own samples, decides its noise.
    """

    snr_db: float | None = None
    band: tuple[float, float] | None = None
    noise: str = "white"
    seed: int = 0

    def __post_init__(self) -> None:
        if self.noise not in _NOISE_SLOPES:
            raise InputError(f"noise {self.noise!r} is none of {', '.join(_NOISE_SLOPES)}")
        if self.snr_db is not None and not math.isfinite(self.snr_db):
            raise InputError(f"snr_db must be a finite number or None, not {self.snr_db}")
        if self.band is not None and not 0 <= self.band[0] < self.band[1]:
            raise InputError(f"band must be (low, high) in hertz, not {self.band}")

    def __call__(
        self, samples: Float[np.ndarray, " samples"], sample_rate: int
    ) -> Float[np.ndarray, " samples"]:
        import scipy.fft

        count = len(samples)
        content = int(np.asarray(samples, np.float32).view(np.uint32).sum(dtype=np.uint64))
        # The padding keeps the filter's ringing from wrapping round.
        size = scipy.fft.next_fast_len(count + sample_rate // 10, real=True)
        hertz = np.maximum(scipy.fft.rfftfreq(size, 1 / sample_rate), 1.0)
        if self.band is not None:
            low, high = self.band
            gain = ((1 + (low / hertz) ** 8) * (1 + (hertz / high) ** 8)) ** -0.5
            samples = scipy.fft.irfft(scipy.fft.rfft(samples, size) * gain, size)[:count]
        if self.snr_db is not None:
            white = np.random.default_rng([self.seed % 2**64, content]).standard_normal(size)
            # Flat below 100 Hz, or inaudible rumble would take most of the power.
            shape = np.maximum(hertz, 100) ** (-_NOISE_SLOPES[self.noise] / 2)
            noise = scipy.fft.irfft(scipy.fft.rfft(white) * shape, size)[:count]
            power = np.square(samples).mean() / 10 ** (self.snr_db / 10)
            samples = samples + noise * np.sqrt(power / np.square(noise).mean())
        return samples.astype(np.float32)
