"""The shapes of model that a budget of bytes allows. Nothing here reads speech or trains."""

import dataclasses
import math
from typing import NamedTuple

from sdcjax.errors import InputError
from sdcjax.features.network import packed_bytes
from sdcjax.names import named
from sdcjax.recognition import Recognizer
from sdcjax.training.discriminative import MMIOptions
from sdcjax.training.learnt_features import NetworkOptions

MIN_BUDGET = 20_000
"""No recipe takes less. `least_budget` is more for many phones or features."""
FEATURES = "auto", "lda", "network"
FRAMES_PER_STATE = 1000
UNPERTURBED = {"shift": 0.0, "scale": 0.0, "speakers": 0.0}
"""`Augmenter` varies a live network's speech. Perturbing it further costs accuracy."""

_LEAST_NETWORK_FRAMES = 60_000
"""Unless asked for, no network is tried on less than these ten minutes."""
_FRAMES_PER_WEIGHT, _MOST_WIDTH = 3, 224
_GAUSSIANS_SHARE = 0.2
"""Of the budget, at most, beside a network."""
_LEAST_BITS, _COARSE_BITS, _FINE_BITS = 2.0, 2.8, 4.0
"""Of links, for each feature of a Gaussian: many coarse Gaussians, or fewer and finer ones."""
_NARROW = 0.77
"""The share of the features that the narrower LDA keeps."""


@dataclasses.dataclass(frozen=True)
class Recipe:
    """The settings of `train_within` and `train_best`."""

    budget: int = 64_000
    """`acoustic_bytes` of the packed model, with its transform or network."""
    mixtures: int = 16
    """The most Gaussians in a state."""
    streams: int | None = None
    """If not given, chosen on held-out speakers."""
    splice: int = 4
    """Frames on either side that LDA reads. Sphinx takes no more."""
    passes: int = 6
    """Of EM after each doubling of the mixtures."""
    mmi: MMIOptions | None = dataclasses.field(default_factory=MMIOptions)
    seed: int = 0
    refit: bool = True
    """As in `mldc`. It applies to Gaussians fitted by EM, not to those that a network learnt."""
    learn_links: bool = True
    """Whether MMI moves the links too."""
    features: str = "auto"
    """`lda` for LDA and MLLT, `network` for learnt features, or `auto` to try both."""
    effort: float = 1.0
    """Multiplies the number of frames that a network is trained on."""

    def __post_init__(self) -> None:
        check_budget(self.budget, MIN_BUDGET)
        streams = 1 if self.streams is None else self.streams
        if min(self.mixtures, streams, self.passes, self.splice) < 1:
            raise InputError("mixtures, streams, splice and passes must be at least 1")
        if self.features not in FEATURES:
            raise InputError(
                f"features must be one of {', '.join(FEATURES)}, not {self.features!r}"
            )
        if not 0 < self.effort < math.inf:
            raise InputError(f"effort must be positive and finite, not {self.effort}")


@named("Plan")
class Plan(NamedTuple):
    """The states, and the features that their Gaussians model."""

    states: int
    """At most this many."""
    network: NetworkOptions | None = None
    """None for LDA and MLLT."""
    width: int | None = None
    """The features that LDA keeps, by default as many as the front end has."""

    def __str__(self) -> str:
        net = self.network
        features = net and f"a network of {net.blocks} × {net.width} in {net.bits} bits"
        return f"{self.states} states on {features or 'LDA'}" + f" to {self.width}" * bool(
            self.width
        )


class Shape(NamedTuple):
    """An SDCHMM on a plan's states and features."""

    mixtures: float
    """The Gaussians of an average state. A state with more frames gets more."""
    streams: int
    grid: bool = False
    """Whether the prototypes start on the grid of a few-bit CDHMM, and not from MLDC."""

    def __str__(self) -> str:
        start = " on a grid" * self.grid
        return f"{self.mixtures:.1f} Gaussians a state in {self.streams} streams{start}"


def check_budget(budget: int, least: int) -> None:
    if not budget >= least:
        raise InputError(f"the budget must be at least {least} bytes, not {budget}")


def least_budget(parent: Recognizer) -> int:
    """The least budget for this recogniser's phones and front end: a Gaussian a monophone state."""
    states, width = parent.tree.num_roots, parent.front_end.dimension
    return max(
        MIN_BUDGET, math.ceil(_overhead(width, 16) + states * _gaussian_bytes(width, _COARSE_BITS))
    )


def plans(parent: Recognizer, frames: int, recipe: Recipe) -> list[Plan]:
    """What is worth a trial on `frames` of training speech."""
    check_budget(recipe.budget, least_budget(parent))
    fewest, width = parent.tree.num_roots, parent.front_end.dimension
    # Budgets share this ladder, and so their trees.
    ladder = [max(frames // FRAMES_PER_STATE >> n, fewest) for n in range(32)]

    def states(most: float) -> list[int]:
        return sorted(set([n for n in ladder if n <= most][:2] or [fewest]), reverse=True)

    found, live = [], parent.front_end.live
    if recipe.features == "network" or (
        recipe.features == "auto" and frames >= _LEAST_NETWORK_FRAMES
    ):
        outputs = min(max(8 * round(math.sqrt(recipe.budget) / 72), 24), 64)
        each = _gaussian_bytes(outputs, _COARSE_BITS)
        for count in states(_GAUSSIANS_SHARE * recipe.budget / each):
            room = recipe.budget - count * each - _overhead(outputs, 32)
            if network := _network(width, outputs, room, frames, recipe.effort, live):
                found.append(Plan(count, network))
        if not found and recipe.features == "network":
            raise InputError(f"{recipe.budget} bytes leave no room for a network: use LDA features")
    # Only a network learns to hear through noise, which clean held-out speech would not show.
    if recipe.features == "lda" or (recipe.features == "auto" and not (live and found)):
        counts = states(0.6 * recipe.budget / _gaussian_bytes(width, _COARSE_BITS))
        widths = dict.fromkeys([math.ceil(_NARROW * width), width])
        found += [Plan(count, None, kept) for count in counts for kept in widths]
    return found


def shapes(plan: Plan, width: int, room: int, recipe: Recipe) -> list[Shape]:
    """The SDCHMMs worth trying in `room` bytes, on `width` features."""
    pairs, triples = -(-width // 2), -(-width // 3)
    if plan.network:
        # Triples need large codebooks, which cost a device memory and instructions.
        found = [Shape(1, pairs), *[Shape(1, triples)] * (not plan.network.live)]
    else:
        spare = max(room - _overhead(width, 32), 0) / plan.states
        fine, coarse = (
            min(
                max(math.floor(100 * spare / _gaussian_bytes(width, bits)) / 100, 1),
                recipe.mixtures,
            )
            for bits in (_FINE_BITS, _COARSE_BITS)
        )
        found = [Shape(fine, width), Shape(coarse, width), Shape(coarse, pairs)]
        found += [Shape(fine, width, grid=True)] * (spare >= _gaussian_bytes(width, _FINE_BITS))
    if streams := recipe.streams and min(recipe.streams, width):
        found = [
            each._replace(streams=streams) for each in found if streams == width or not each.grid
        ]
    return list(dict.fromkeys(found))


def least_room(plan: Plan, width: int) -> float:
    """What the Gaussians need. A transform that leaves them less is done without."""
    return _overhead(width, 8) + plan.states * _gaussian_bytes(width, _LEAST_BITS)


def _network(
    inputs: int, outputs: int, room: float, frames: int, effort: float, live: bool
) -> NetworkOptions | None:
    """The widest that fits `room` and that the speech can train; spare bytes buy more bits."""
    blocks = 6 if room < 100_000 else 8
    widest = min(max(math.isqrt(frames // _FRAMES_PER_WEIGHT // blocks), 32), _MOST_WIDTH)
    seen = math.ceil(effort * min(12 * frames, max(3 * frames, 6_000_000)))
    for width in range(widest // 4 * 4, 15, -4):
        for bits in (8, 5) if live else (8, 7, 6, 5):  # A device stores 6 or 7 bits as 8.
            if packed_bytes(inputs, width, blocks, outputs, bits) <= room:
                options = NetworkOptions(width, blocks, outputs, bits, seen, live=live)
                return dataclasses.replace(options, **UNPERTURBED) if live else options  # type: ignore[arg-type]
    return None


def _gaussian_bytes(width: int, link_bits: float) -> float:
    return (width * link_bits + 5) / 8


def _overhead(width: int, prototypes: int) -> float:
    """The codebooks, and the ends of their grids."""
    return width * (prototypes * 10 / 8 + 22) + 40
