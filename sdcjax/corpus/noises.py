"""Noises made from random numbers, for training a model that will not be used in a studio."""

from collections.abc import Callable

import numpy as np
import scipy
from jaxtyping import Float

Sound = Float[np.ndarray, " samples"]
Noise = Callable[[np.random.Generator, int, int], Sound]
"""Takes a generator, a number of samples and their rate. Its level is arbitrary."""


def hiss(rng: np.random.Generator, count: int, rate: int) -> Sound:
    return rng.standard_normal(count, np.float32)


def rush(rng: np.random.Generator, count: int, rate: int) -> Sound:
    """Bands that swell and fade on their own, as wind, traffic and running water do."""
    speed, depth = log_uniform(rng, 0.5, 30), rng.uniform(0.3, 1)
    bands = (
        _band(rng, count, rate) * np.exp(depth * _drift(rng, count, speed / rate)) for _ in range(4)
    )
    return sum(bands, np.zeros(count))


def hum(rng: np.random.Generator, count: int, rate: int) -> Sound:
    """The mains, or a motor whose speed wavers."""
    pitch = log_uniform(rng, 45, 400) * (1 + rng.uniform(0, 0.03) * _drift(rng, count, 2 / rate))
    return _harmonics(rng, pitch / rate) + log_uniform(rng, 0.003, 0.3) * hiss(rng, count, rate)


def clatter(rng: np.random.Generator, count: int, rate: int) -> Sound:
    """A few objects that are struck and ring, as dishes, keys and doors do."""
    total = np.zeros(count)
    for _ in range(rng.integers(1, 5)):
        time, decay = np.arange(rate // 2) / rate, log_uniform(rng, 0.005, 0.15)
        ring = hiss(rng, len(time), rate) * np.exp(-time / log_uniform(rng, 0.002, 0.04))
        lowest = log_uniform(rng, rate / 200, rate / 5)
        for hertz in log_uniform(rng, float(lowest), rate / 2, int(rng.integers(1, 9))):
            mode = np.sin(2 * np.pi * hertz * time) * np.exp(-time / decay / rng.uniform(0.4, 1))
            ring += rng.uniform() * mode
        blows = _impulses(rng, count, log_uniform(rng, 0.5, 8) / rate)
        total += scipy.signal.fftconvolve(blows, ring)[:count]
    return total


def crackle(rng: np.random.Generator, count: int, rate: int) -> Sound:
    """Showers of clicks, as of frying, rain and paper."""
    clicks = _impulses(rng, count, log_uniform(rng, 10, 1000) / rate)
    return clicks * np.exp(rng.uniform(0, 1.5) * _drift(rng, count, 5 / rate))


def scrapes(rng: np.random.Generator, count: int, rate: int) -> Sound:
    """Bursts of noise, as of steps, chairs and breath."""

    def burst(length: int) -> Sound:
        return _band(rng, length, rate) * np.exp(0.5 * _drift(rng, length, 40 / rate))

    return _events(rng, count, rate, burst)


def notes(rng: np.random.Generator, count: int, rate: int) -> Sound:
    """Tones that hold or glide, as of music, beeps and squeaks."""

    def note(length: int) -> Sound:
        glide = np.linspace(0, rng.choice([0, 0, rng.normal(0, 0.4)]), length)
        return _harmonics(rng, log_uniform(rng, rate / 200, rate / 5) * np.exp(glide) / rate)

    return _events(rng, count, rate, note)


STEADY: tuple[Noise, ...] = hiss, hiss, rush, rush, hum
SUDDEN: tuple[Noise, ...] = clatter, clatter, clatter, crackle, scrapes, scrapes, notes
"""Each is listed as often as it is to be drawn."""


def log_uniform(
    rng: np.random.Generator, low: float, high: float, size: int | tuple = ()
) -> np.ndarray:
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def _drift(rng: np.random.Generator, count: int, speed: float | np.ndarray) -> Sound:
    """Straight lines between normal values, of which there are `speed` a sample."""
    knots = rng.standard_normal(int(count * speed) + 2)
    return np.interp(np.arange(count) * speed, np.arange(len(knots)), knots)


def _band(rng: np.random.Generator, count: int, rate: int) -> Sound:
    resonance = scipy.signal.iirpeak(log_uniform(rng, 0.015, 0.9), log_uniform(rng, 1, 8))
    band = scipy.signal.lfilter(*resonance, hiss(rng, count, rate))
    return band / band.std()


def _harmonics(rng: np.random.Generator, cycles: Sound) -> Sound:
    """A random timbre, which makes so many `cycles` in each sample."""
    orders = np.arange(1, max(int(0.5 / cycles.max()), 1) + 1)
    weights = rng.lognormal(0, 1, len(orders)) * orders ** -rng.uniform(0.3, 2.5)
    period = np.fft.irfft(
        np.append([0], weights * np.exp(2j * np.pi * rng.random(len(orders)))), 4096
    )
    return (period / period.std())[(np.cumsum(cycles) * len(period)).astype(int) % len(period)]


def _impulses(rng: np.random.Generator, count: int, density: float | np.ndarray) -> Sound:
    places, impulses = rng.integers(count, size=1 + rng.poisson(density * count)), np.zeros(count)
    impulses[places] = rng.lognormal(0, 0.8, len(places)) * rng.choice([-1, 1], len(places))
    return impulses


def _events(rng: np.random.Generator, count: int, rate: int, make: Callable[[int], Sound]) -> Sound:
    """Sounds that `make` gives, each with its own start, length, attack and decay."""
    total = np.zeros(count)
    for start in rng.integers(count, size=1 + rng.poisson(log_uniform(rng, 1, 6) * count / rate)):
        place = np.linspace(0, 1, int(rate * log_uniform(rng, 0.05, 1)))
        envelope = place ** log_uniform(rng, 0.02, 1) * (1 - place) ** log_uniform(rng, 0.1, 4)
        sound = rng.lognormal(0, 0.7) * envelope / envelope.max() * make(len(place))
        total[start : start + len(sound)] += sound[: count - start]
    return total
