"""A search network as the flat arrays that runtime/search.h describes."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from sdcjax.errors import InputError
from sdcjax.language._tables import Edges
from sdcjax.language.search_network import SearchNetwork

_LANES, NO_WORD, PAUSE = 3, -1, -2
_MAX_STATES = 2**16
_SMALL, _SCORES_PER_NAT = np.iinfo(np.int16), 256


class FlatNetwork(NamedTuple):
    """The fields of `sdc_network`."""

    units: np.ndarray
    finals: Float[np.ndarray, " units"]
    arcs: np.ndarray
    fans: Int[np.ndarray, " fans+1"]
    first_start: int
    last_start: int

    @property
    def sizes(self) -> tuple[int, int, int, int]:
        """What follows the arrays in `sdc_network`."""
        return len(self.units), len(self.fans) - 1, self.first_start, self.last_start


class Steps(NamedTuple):
    """A network's arcs and then its jumps."""

    sources: Int[np.ndarray, " steps"]
    scores: Float[np.ndarray, " steps"]
    entered: Int[np.ndarray, " steps"]
    """The unit entered. For a jump it is one of its fan's, which agree in state and in `begins`."""


def steps_of(network: SearchNetwork) -> Steps:
    arcs, jumps, example = network.arcs, network.jumps, np.zeros(len(network.final), int)
    example[arcs.sources] = arcs.targets
    sources, scores = np.append(arcs.sources, jumps.sources), np.append(arcs.scores, jumps.scores)
    return Steps(sources, scores, np.append(arcs.targets, example[jumps.targets]))


def flatten(network: SearchNetwork) -> FlatNetwork:
    """The network in 32 bits."""
    if network.states.max(initial=0) >= _MAX_STATES:
        raise InputError(f"the beam search takes at most {_MAX_STATES:,} tied states")
    network = _in_threes(network._replace(ends=np.where(pauses(network), PAUSE, network.ends)))
    (sources, scores, entered), size = steps_of(network), len(network.final)
    # A fan's junction comes after all others.
    first_fan = int(network.jumps.targets.min(initial=size))
    targets = np.append(network.arcs.targets, ~(network.jumps.targets - first_fan))
    # By source, best first. One key sorts several times as fast as two.
    order = np.argsort(sources - scores / (2 * np.abs(scores).max(initial=0) + 1), stable=True)
    columns = targets, (2 * network.states[:, 0] + network.begins)[entered], scores
    arcs = np.rec.fromarrays([each[order] for each in columns], _arc_type("<i4", "<f4"))
    bounds = np.cumsum(np.bincount(sources + 1, minlength=size + 1), dtype=np.int32)
    first, last = bounds[network.exits], bounds[network.exits + 1]

    # A short unit's states take the last lanes, and its first also fills those before.
    states, entry = network.states.copy(), np.zeros(len(first), int)
    while len(short := np.flatnonzero(states[:, -1] < 0)):
        states[short, 1:], entry[short] = states[short, :-1], entry[short] + 1
    fields = states, entry, network.ends, first, last, np.append(arcs["score"], [0])[first]
    units = np.rec.fromarrays(fields, _unit_type("<i4", "<f4"))
    finals = np.nan_to_num(network.final.astype(np.float32))[network.exits]
    starts = bounds[network.start :][:2].tolist()
    return FlatNetwork(units, finals, arcs, bounds[first_fan:], *starts)


def halved(network: FlatNetwork) -> FlatNetwork | None:
    """The network in 16 bits, as under `SDC_SMALL_NETWORK`, or None if it is too large for that."""
    units, arcs, never = network.units.copy(), network.arcs.copy(), network.finals < -1e38
    finals = np.where(never, 0, network.finals)
    for scores in units["best_arc"], arcs["score"], finals:
        scores[:] = np.rint(scores * _SCORES_PER_NAT)
    numbers = [np.array(len(arcs)), units["word"], finals]
    numbers += [arcs[name] for name in arcs.dtype.names or ()]
    if max(np.abs(each).max(initial=0) for each in numbers) > _SMALL.max:
        return None
    return network._replace(
        units=units.astype(_unit_type("<i2", "<i2")),
        finals=np.where(never, _SMALL.min, finals).astype("<i2"),
        arcs=arcs.astype(_arc_type("<i2", "<i2")),
        fans=network.fans.astype("<i2"),
    )


def transitions(self_loop: Float[np.ndarray, " states"]) -> Float[np.ndarray, "states 2"]:
    """An `sdc_transition` for each state."""
    # No sentence passes through a state that cannot be left, so it must not hold the beam.
    staying = np.where(self_loop < 1, self_loop, 0)
    with np.errstate(divide="ignore"):
        return np.column_stack([np.log(staying), np.log1p(-self_loop)]).astype(np.float32)


def _unit_type(index: str, score: str) -> np.dtype:
    indices = [(name, index) for name in ("word", "first_arc", "last_arc")]
    return np.dtype([("states", "<u2", _LANES), ("entry", "<u2"), *indices, ("best_arc", score)])


def _arc_type(index: str, score: str) -> np.dtype:
    return np.dtype([("target", index), ("entered", index), ("score", score)])


def pauses(network: SearchNetwork) -> Bool[np.ndarray, " units"]:
    """The units that end no word, but after which a word may begin or the sentence end."""
    steps, between_words = steps_of(network), np.isfinite(network.final)
    between_words[steps.sources[network.begins[steps.entered]]] = True
    return (network.ends < 0) & between_words[network.exits]


def _in_threes(network: SearchNetwork) -> SearchNetwork:
    """The same paths through units of three states, or of fewer and then -1."""
    if (width := network.states.shape[1]) <= _LANES:
        padding = (0, 0), (0, _LANES - width)
        return network._replace(states=np.pad(network.states, padding, constant_values=-1))
    # The last three columns become units of their own, behind new junctions that come first.
    cut = (width - 1) // _LANES * _LANES
    long = np.flatnonzero(network.states[:, cut] >= 0)
    count, arcs, jumps = len(long), network.arcs, network.jumps
    tails = np.full((count, cut), -1)
    tails[:, : width - cut] = network.states[long, cut:]
    exits, ends = (np.append(each, each[long]) for each in (network.exits + count, network.ends))
    exits[long], ends[long] = np.arange(count), np.minimum(ends[long], NO_WORD)
    chains = Edges(np.arange(count), len(network.exits) + np.arange(count), np.zeros(count))
    arcs = arcs._replace(sources=arcs.sources + count)
    chained = network._replace(
        states=np.vstack([network.states[:, :cut], tails]),
        exits=exits,
        begins=np.pad(network.begins, (0, count)),
        ends=ends,
        arcs=Edges(*map(np.append, chains, arcs)),
        jumps=Edges(jumps.sources + count, jumps.targets + count, jumps.scores),
        final=np.append(np.full(count, -np.inf), network.final),
        start=network.start + count,
    )
    return _in_threes(chained)
