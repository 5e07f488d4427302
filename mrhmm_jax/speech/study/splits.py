"""Which utterances train and which test."""

import random
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from itertools import accumulate
from typing import NamedTuple

from mrhmm_jax.errors import InputError, check_choice, check_count
from mrhmm_jax.speech.corpus.corpus import Corpus, Utterance
from mrhmm_jax.speech.recognition.recordings import Recording

SPLITS = "official", "speakers", "within"

_FOLDS = 5
_MOST_SPEAKERS_LEFT_OUT_SINGLY = 10
_ONE_LEFT_OUT_IN = 20
ONE_HELD_OUT_IN = 6
_FEWEST_UTTERANCES_TO_HOLD_OUT = 12
_DOMINANT, _AT_MOST_ONE_IN, _SEVERAL_SPEAKERS = 0.75, 5, 3


class Fold(NamedTuple):
    train: tuple[Utterance, ...]
    test: tuple[Utterance, ...]


def usual_split(corpus: Corpus) -> str:
    if corpus.has_split:
        return "official"
    return "speakers" if corpus.has_speakers and len(corpus.speakers) > 1 else "within"


def make_folds(
    corpus: Corpus, split: str, folds: int | None = None, takes: int | None = None, *, seed: int = 0
) -> list[Fold]:
    """Divide a corpus into the utterances that train and those that test.

    Args:
        corpus: From `load_corpus`.
        split: "official" for the corpus's own; "speakers" to test on those who are not trained on;
            or "within" to train and test on each speaker alone.
        folds: How many. By default 5, or for up to ten speakers, one for each.
        takes: Train on only so many utterances of each transcript by each speaker. Within speakers,
            the takes that this frees are tested on.
        seed: Any but 0 gives another split of the same kind. Speakers are dealt into folds anew, or
            else each speaker's utterances change places. Where that would change nothing, a
            twentieth of the training utterances is left out.

    Returns:
        The folds, each with `train` and `test` utterances.
    """
    check_choice("the split", split, SPLITS)
    check_count("folds", _FOLDS if folds is None else folds, least=2)
    check_count("takes", 1 if takes is None else takes)
    check_count("seed", seed, least=0)
    if folds and (split == "official" or (split == "within" and takes)):
        raise InputError("this split has no folds; use the split speakers, or within without takes")
    if split == "official":
        if not corpus.has_split:
            raise InputError(f"{corpus.name}: has no official split; use speakers or within")
        made = [Fold(corpus.train, corpus.test)]
    elif split == "speakers":
        if not corpus.has_speakers or len(corpus.speakers) < 2:
            raise InputError(
                f"{corpus.name}: names fewer than two speakers, so none can be left out"
            )
        count = len(corpus.speakers)
        count = min(folds or (count if count <= _MOST_SPEAKERS_LEFT_OUT_SINGLY else _FOLDS), count)
        numbers = {speaker: number % count for number, speaker in enumerate(corpus.speakers)}
        made = _rotate(corpus.utterances, [numbers[each.speaker] for each in corpus.utterances])
    else:
        speakers = _grouped(corpus.utterances, lambda each: corpus.has_speakers and each.speaker)
        made = [fold for own in speakers for fold in _within(own, folds, takes)]
    if not all(fold.train and fold.test for fold in made):
        raise InputError(f"{corpus.name}: the {split} split leaves nothing to train or to test on")
    made = _dealt_anew(made, corpus, split, random.Random(seed)) if seed else made
    return [fold._replace(train=_first_takes(fold.train, takes)) for fold in made]


def _dealt_anew(made: list[Fold], corpus: Corpus, split: str, dealer: random.Random) -> list[Fold]:
    every = corpus.utterances
    if split == "speakers":
        numbers = {each.speaker: number for number, fold in enumerate(made) for each in fold.test}
        numbers = dict(zip(numbers, dealer.sample([*numbers.values()], len(numbers)), strict=True))
        dealt = _rotate(every, [numbers[each.speaker] for each in every])
    else:
        # Takes of one transcript change places among themselves, so that every word stays trained.
        takes = Counter((each.speaker, each.words) for each in every)
        alike = _grouped(every, lambda e: (e.speaker, takes[e.speaker, e.words] > 1 and e.words))
        pairs = (
            pair for own in alike for pair in zip(own, dealer.sample(own, len(own)), strict=True)
        )
        other = {each.id: instead for each, instead in pairs}
        dealt = [Fold(*(tuple(other[each.id] for each in part) for part in fold)) for fold in made]
    if _training_ids(dealt) != _training_ids(made):
        return dealt
    return [fold._replace(train=_thinned(fold.train, dealer)) for fold in made]


def _training_ids(folds: list[Fold]) -> set[frozenset[str]]:
    return {frozenset(each.id for each in fold.train) for fold in folds}


def _thinned(train: tuple[Utterance, ...], dealer: random.Random) -> tuple[Utterance, ...]:
    left_out = set(dealer.sample(range(len(train)), len(train) // _ONE_LEFT_OUT_IN))
    return tuple(each for number, each in enumerate(train) if number not in left_out)


def _within(own: list[Utterance], folds: int | None, takes: int | None) -> list[Fold]:
    train = tuple(each for each in own if each.split == "train")
    if takes is None and (folds or len(train) in (0, len(own))):
        # Takes of one transcript lie side by side, so they go to different folds.
        ordered = sorted(own, key=lambda each: each.words)
        return _rotate(ordered, [number % (folds or _FOLDS) for number in range(len(own))])
    train = _first_takes(train or own, takes)
    used = {each.id for each in train}
    return [Fold(train, tuple(each for each in own if each.id not in used))]


def _grouped(
    utterances: Sequence[Utterance], key: Callable[[Utterance], Hashable]
) -> list[list[Utterance]]:
    groups = defaultdict(list)
    for utterance in utterances:
        groups[key(utterance)].append(utterance)
    return list(groups.values())


def _rotate(utterances: Sequence[Utterance], numbers: list[int]) -> list[Fold]:
    numbered = list(zip(utterances, numbers, strict=True))
    return [
        Fold(
            *(
                tuple(each for each, n in numbered if (n == fold) == tested)
                for tested in (False, True)
            )
        )
        for fold in sorted(set(numbers))
    ]


def _first_takes(utterances: Sequence[Utterance], takes: int | None) -> tuple[Utterance, ...]:
    seen, kept = Counter[Hashable](), []
    for each in utterances:
        kind = each.words, each.speaker != each.id and each.speaker
        seen[kind] += 1
        if takes is None or seen[kind] <= takes:
            kept.append(each)
    return tuple(kept)


def hold_out(
    recordings: Sequence[Recording], turn: int = 0
) -> tuple[list[Recording], list[Recording]]:
    """Those to fit, and about a sixth to tune on: whole speakers, if there are three or more.

    Over six turns, each is held out once. But one voice would tune the weights to its own pace, so
    if one dominates the first turn, and several smaller ones could take its place, they do.
    """
    if len(recordings) < _FEWEST_UTTERANCES_TO_HOLD_OUT:
        return list(recordings), []
    units = [each.utterance.speaker for each in recordings]
    if len(set(units)) < 3:
        units = [each.utterance.id for each in recordings]
    held = set(sorted(set(units))[(2 + turn) % ONE_HELD_OUT_IN :: ONE_HELD_OUT_IN])
    sizes = Counter(units)
    if not turn and max(sizes[each] for each in held) > _DOMINANT * sum(sizes[e] for e in held):
        smallest = sorted(sizes, key=lambda each: (sizes[each], each))
        totals = accumulate(sizes[each] for each in smallest)
        several = smallest[: sum(total <= len(units) / _AT_MOST_ONE_IN for total in totals)]
        held = set(several) if len(several) >= _SEVERAL_SPEAKERS else held
    pairs = list(zip(recordings, units, strict=True))
    return [each for each, unit in pairs if unit not in held], [e for e, u in pairs if u in held]
