"""Gathering a corpus's own parts, such as `train-clean-100` or `test_dev93`, into splits."""

import collections
import dataclasses

from sdcjax.corpus._listing import WHOLE, Listing, role, roles

_ORDER = {"train": 0, "dev": 1, "test": 2}


def gather_splits(listing: Listing) -> dict[str, list[str]]:
    """The parts of each split. Amends `listing` so that an id names one utterance of a split."""
    splits = collections.defaultdict(list)
    for part in listing.parts:
        splits[role(part) or part].append(part)
    for name, parts in splits.items():
        # Beside Kaldi's `train`, a `train_10k` is a subset and not more speech.
        if listing.layout == "Kaldi" and name in parts:
            splits[name] = [name]
    if WHOLE in splits and len(splits) > 1:
        del splits[WHOLE]
        for utterance in listing.parts.pop(WHOLE).values():
            listing.skipped.append(f"{utterance.path}: is outside the folders of the splits")
    if listing.layout == "LibriSpeech" and "dev" in splits and "test" not in splits:
        # Mini LibriSpeech has no test set. Its dev set must not also be offered for tuning.
        splits["test"] = splits.pop("dev")
        listing.notices.append(f"There is no test set, so {splits['test'][0]} is the test split")
    for held_out in splits.get("dev", ()):
        if "train" in roles(held_out):
            _hold_out(held_out, splits.get("train", []), listing)
    for name, parts in splits.items():
        if len(parts) > 1:
            _join(name, parts, listing)
    return {name: splits[name] for name in sorted(splits, key=lambda n: (_ORDER.get(n, 3), n))}


def _hold_out(held_out: str, training: list[str], listing: Listing) -> None:
    """Kaldi's recipes cut `train_dev` from `train`, which keeps a copy of it."""
    held = set(listing.parts[held_out].values())
    for part in training:
        kept = {id: u for id, u in listing.parts[part].items() if u not in held}
        if 0 < len(kept) < len(listing.parts[part]):
            listing.parts[part] = kept
            listing.notices.append(f"The utterances of {held_out} are left out of {part}")


def _join(name: str, parts: list[str], listing: Listing) -> None:
    if len({part.lower() for part in parts}) > 1:
        listing.notices.append(
            f"The split {name} joins {', '.join(parts)}; each can be asked for by its own name"
        )
    versions = collections.defaultdict(set)
    for part in parts:
        for id, utterance in listing.parts[part].items():
            versions[id].add(utterance)
    if clashes := [id for id, utterances in versions.items() if len(utterances) > 1]:
        listing.notices.append(
            f"{len(clashes)} ids, such as {clashes[0]}, name several utterances of {name}, "
            "so they are given their part's name as a prefix"
        )
        for part in parts:
            own = listing.parts[part]
            for id in filter(own.__contains__, clashes):
                own[id] = dataclasses.replace(own[id], id=f"{part}_{id}")
