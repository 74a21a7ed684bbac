"""The tying structures of the 2001 paper's studies: a parent's mixtures with their prototypes."""

from experiments.common.flags import Flags
from experiments.common.study import Study
from sdcjax import InputError


def define(add: Flags) -> None:
    add.grid("mixtures", "16,32", "Gaussians in a state, for each tying structure's parent.")
    add.grid("prototypes", "128,64", "Prototypes in a stream: one for all structures, or for each.")
    add.integer("streams", 20, "Streams of correlated features.")


def chosen(study: Study) -> list[dict[str, int]]:
    """The `mixtures` and `prototypes` of each structure, checked."""
    mixtures, prototypes = study.flags.mixtures, study.flags.prototypes
    count = max(len(mixtures), len(prototypes))
    if {len(mixtures), len(prototypes)} - {1, count}:
        raise InputError(
            f"--mixtures has {len(mixtures)} values and --prototypes {len(prototypes)}; "
            "they go in pairs, unless one has a single value"
        )
    pairs = dict.fromkeys(zip((mixtures * count)[:count], prototypes * count, strict=False))
    for size, codebook in pairs:
        study.check_sizes(study.flags.streams, codebook, size)
    return [{"mixtures": size, "prototypes": codebook} for size, codebook in pairs]


def name(structure: dict[str, int]) -> str:
    """As in the paper: M16-n128."""
    return "M{mixtures}-n{prototypes}".format(**structure)
