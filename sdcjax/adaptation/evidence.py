"""What a Gaussian remembers of its frames: their moments, and two modes by one-pass 2-means."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

_WINDOW = 128.0
"""Beyond this many frames the older ones fade, so that a new mode shows however late it comes."""
_FAR = 4.0
"""Standard deviations, in any one feature."""


class Modes(NamedTuple):
    """How the frames divide between two sub-means."""

    share: Float[Array, "*gaussians"]
    """The part of them that went to the second."""
    gap: Float[Array, "*gaussians features"]
    """The second less the first."""


class Evidence(NamedTuple):
    """The frames that each Gaussian has been given since it was last split."""

    frames: Float[Array, "*gaussians"]
    mean: Float[Array, "*gaussians features"]
    variance: Float[Array, "*gaussians features"]
    modes: Modes

    @property
    def remembered(self) -> Float[Array, "*gaussians"]:
        """The number of frames that the moments stand for."""
        return jnp.minimum(self.frames, _WINDOW)

    @property
    def sub_means(self) -> Float[Array, "2 *gaussians features"]:
        first = self.mean - self.modes.share[..., None] * self.modes.gap
        return jnp.stack([first, first + self.modes.gap])

    @property
    def within(self) -> Float[Array, "*gaussians features"]:
        """The variance of the frames about their own sub-means."""
        share, gap = self.modes
        return jnp.maximum(self.variance - (share * (1 - share))[..., None] * gap**2, 0)


def observe(
    evidence: Evidence, x: Float[Array, " features"], variance: Float[Array, " features"]
) -> Evidence:
    """One Gaussian's evidence after the frame `x`. Distances are measured in its `variance`."""
    count, (share, gap) = jnp.minimum(evidence.frames, _WINDOW - 1), evidence.modes
    counts, offsets = count * jnp.stack([1 - share, share]), x[None] - evidence.sub_means
    # Hartigan's rule: the frame goes where it adds least scatter. By plain distance a sub-mean of
    # one frame, being noisy in every feature, would never win a second.
    costs = (counts / (counts + 1))[:, None] * offsets**2
    side = jnp.argmin(jnp.sum(costs / variance[None], axis=1))
    # A frame far from both starts a mode, unless the present two are worth more. Any single
    # Gaussian gives up to one variance between its halves, which is worth nothing.
    variance = jnp.maximum(variance, evidence.within)
    worth = count * (share * (1 - share) * jnp.sum(gap**2 / variance) - 1)
    starts = jnp.max(costs[side] / variance) > jnp.maximum(_FAR**2, worth)
    gap += (2 * side - 1) * offsets[side] / (counts[side] + 1)
    # Welford's recursion, since float32 sums of squares would cancel.
    step, offset = 1 / (count + 1), x - evidence.mean
    return Evidence(
        evidence.frames + 1,
        evidence.mean + step * offset,
        (1 - step) * (evidence.variance + step * offset**2),
        Modes(
            jnp.where(starts, step, share + step * (side - share)),
            jnp.where(starts, offset, gap) * (count > 0),
        ),
    )
