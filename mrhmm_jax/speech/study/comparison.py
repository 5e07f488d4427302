"""Train and test several recipes on the same folds."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from mrhmm_jax.errors import InputError
from mrhmm_jax.released_names import with_released_names
from mrhmm_jax.speech.corpus.corpus import Corpus, Utterance, audio_digests
from mrhmm_jax.speech.corpus.feature_files import files_behind
from mrhmm_jax.speech.frontend.settings import FrontEnd
from mrhmm_jax.speech.recipes.cache import StageCache
from mrhmm_jax.speech.recipes.conflicts import check_settings
from mrhmm_jax.speech.recipes.defaults import for_corpus
from mrhmm_jax.speech.recipes.pipeline import Progress
from mrhmm_jax.speech.recipes.settings import SETTINGS, Recipe
from mrhmm_jax.speech.recipes.user_code import fingerprint
from mrhmm_jax.speech.recognition.decoding import MultiPassDecoder, best_words
from mrhmm_jax.speech.recognition.measuring import measure
from mrhmm_jax.speech.recognition.recogniser import Recogniser
from mrhmm_jax.speech.recognition.recordings import Recording
from mrhmm_jax.speech.study.choosing import choose, contenders
from mrhmm_jax.speech.study.results import FoldResult, Results, describe
from mrhmm_jax.speech.study.splits import Fold
from mrhmm_jax.speech.study.trainer import ESTIMATED, RecogniserTrainer

# Anything more to be measured of a trained model, given the test and the training recordings.
Probe = Callable[[Recogniser, MultiPassDecoder, Sequence[Recording]], Any]


class System(NamedTuple):
    """A row of a comparison.

    Attributes:
        label: What the table calls it.
        recipe: How it is trained.
        against: The label of the row that it is tested against; by default, the first.
        probe: `probe(recogniser, decoder, training)` measures anything more in each fold, given a
            `MultiPassDecoder` of the test recordings, and the training recordings.
        among: A setting's name and its values. Each fold takes the value that makes the fewest
            errors on held-out training speakers; of equals, the first.
        tuned_as: The label of an earlier row. In each fold, this row takes that one's language
            weight and insertion penalty, and its value of the setting that it chose `among`.
        post_hoc: Whether the row was added after results were seen. Tables mark it.
    """

    label: str
    recipe: Recipe
    against: str | None = None
    probe: Probe | None = None
    among: tuple[str, Sequence[Any]] | None = None
    tuned_as: str | None = None
    post_hoc: bool = False

    def variants(self, recipe: Recipe) -> dict[str, Recipe]:
        if not self.among:
            return {"": recipe}
        name, values = self.among
        if name not in (*(each.name for each in SETTINGS), *recipe.own_settings) or not values:
            raise InputError(f"{self.label}: among needs a recipe's setting and some of its values")
        return {f"{name} = {value}": recipe.but(**{name: value}) for value in values}

    def tuning(self, details: Mapping[str, Any]) -> dict[str, Any]:
        """The settings that it came to in a fold."""
        tuned = {name: details[name] for name in ("language_weight", "insertion_penalty")}
        if self.among:
            name, values = self.among
            tuned[name] = dict(zip(self.variants(self.recipe), values, strict=True))[
                details["chose"]
            ]
        return tuned


@with_released_names
class Study:
    """A corpus on which recipes are trained and compared, sharing features and stages.

    Args:
        corpus: From `load_corpus`.
        language: The path of an ARPA file, or "unigram", "bigram" or "trigram" to estimate a model
            from the training transcripts. By default the corpus's own, or a bigram, or for isolated
            words none.
        folder: Where each finished stage is stored, so that a second run takes it up.
        progress: Called with a line about each stage.
        count: Called with the recordings that have been measured and their total.
    """

    def __init__(
        self,
        corpus: Corpus,
        *,
        language: str | None = None,
        folder: Path | None = None,
        progress: Progress = lambda message: None,
        count: Callable[[int, int], object] | None = None,
    ) -> None:
        self.corpus, self.language, self.progress = corpus, language, progress
        self._count = count
        self.failures: dict[str, InputError] = {}
        self.digest = corpus.digest()
        files = files_behind(path for each in corpus.utterances for path in each.tracks.values())
        files += [Path(language)] if language and language not in ESTIMATED else []
        stamps = [(path.stat().st_size, path.stat().st_mtime_ns) for path in files if path.exists()]
        listing = [(each.id, each.words, each.speaker) for each in corpus.utterances]
        lexicon = corpus.lexicon and list(corpus.lexicon.pronunciations.items())
        self.cache = StageCache(folder, fingerprint([self.digest, listing, lexicon, stamps]))

    def recordings(self, recipes: Sequence[Recipe], folds: Sequence[Fold]) -> dict[str, Recording]:
        """The features that recipes of one front end need, by utterance."""
        roles: dict[str, tuple[int, ...]] = {}
        utterances: dict[str, Utterance] = {}
        for role, part in enumerate(part for fold in folds for part in fold):
            for each in part:
                roles[each.id], utterances[each.id] = (*roles.get(each.id, ()), role), each
        self.progress(f"features of {len(utterances)} recordings")
        recordings, failures = measure(
            list(utterances.values()),
            FrontEnd(**recipes[0].front_end),
            [track for recipe in recipes for track in recipe.tracks],
            # A speaker's test audio must not move the features on which a model is trained.
            groups=[(each.speaker, roles[each.id]) for each in utterances.values()],
            progress=self._count,
        )
        self.failures |= failures
        if not recordings:
            raise InputError(f"no recording could be read: {next(iter(failures.values()))}")
        return {each.utterance.id: each for each in recordings}

    def trainer(
        self, recordings: Sequence[Recording], progress: Progress, turn: int = 0
    ) -> RecogniserTrainer:
        shared: dict[str, Any] = {"language": self.language, "stage_cache": self.cache}
        return RecogniserTrainer(self.corpus, recordings, progress=progress, turn=turn, **shared)

    def _trained(
        self, recipe: Recipe, trainer: RecogniserTrainer, progress: Progress
    ) -> Recogniser:
        """From a recipe as the user gave it, which may leave a choice to `best`."""

        def trainer_of(turn: int) -> RecogniserTrainer:
            return self.trainer(trainer.recordings, progress, turn) if turn else trainer

        recipe, record = choose(recipe, self.corpus, trainer.recordings, trainer_of, progress)
        recogniser = trainer.train(recipe)
        about = recogniser.about | {"best": record}
        return dataclasses.replace(recogniser, about=about) if record else recogniser

    def check_words(self, recipes: Sequence[Recipe], folds: Sequence[Fold]) -> None:
        if self.corpus.lexicon is not None and any(each.units == "phones" for each in recipes):
            # The oracle aligns the test transcripts too.
            parts = 2 if any(each.sees_the_answer for each in recipes) else 1
            needed = (each for fold in folds for part in fold[:parts] for each in part)
            self.corpus.lexicon.respell(each.words for each in needed)

    def train(self, recipe: Recipe) -> Recogniser:
        """Train a recogniser on the corpus's training utterances.

        Args:
            recipe: How.

        Returns:
            The `Recogniser`, whose `model` is the HMM.
        """
        recipes, folds = contenders(recipe, self.corpus), [Fold(self.corpus.train, ())]
        if not self.corpus.train:
            raise InputError(f"{self.corpus.name}: has no training utterances")
        check_settings(recipes[0])
        self.check_words(recipes, folds)
        trainer = self.trainer(list(self.recordings(recipes, folds).values()), self.progress)
        trainer.check(recipes[0])
        trained = self._trained(recipe, trainer, self.progress)
        said = [each.utterance for each in trainer.recordings]
        digests = audio_digests(said)
        about = {"trained_on": " ".join(sorted(digests))}
        if recipes[0].from_boundaries:
            labelled = (d for d, e in zip(digests, said, strict=True) if e.phones or e.timed_words)
            about["labels_of"] = " ".join(sorted(labelled))
        return dataclasses.replace(trained, about=trained.about | about)

    def compare(
        self,
        systems: Sequence[System],
        folds: Sequence[Fold],
        *,
        together: bool = False,
        tolerant: bool = False,
    ) -> Results:
        """Train and test several systems on the same folds.

        Args:
            systems: The rows.
            folds: From `make_folds`.
            together: Whether to train models of one shape by one vectorised EM.
            tolerant: Whether a system that fails is flagged, so that the others go on.

        Returns:
            The contents of a result file, for `error_table`. Its `rows` have each system's counts.
        """
        asked = {each.label: each.recipe for each in systems}
        systems = [each._replace(recipe=for_corpus(each.recipe, self.corpus)) for each in systems]
        for system in () if tolerant else systems:
            check_settings(system.recipe)
        self.check_words([each.recipe for each in systems], folds)
        outcomes: dict[str, list[FoldResult]] = {each.label: [] for each in systems}
        if len(outcomes) < len(systems):
            raise InputError("two of the systems to compare have the same name")
        front_ends = [FrontEnd(**each.recipe.front_end) for each in systems]
        for front_end in dict.fromkeys(front_ends):
            group = [
                each for each, own in zip(systems, front_ends, strict=True) if own == front_end
            ]
            for number, each in enumerate(group):
                if each.tuned_as not in (None, *(earlier.label for earlier in group[:number])):
                    raise InputError(
                        f"{each.label}: tuned_as must name an earlier row with the same front end"
                    )
            tried = (own for each in group for own in each.variants(asked[each.label]).values())
            needed = [own for recipe in tried for own in contenders(recipe, self.corpus)]
            recordings = self.recordings(needed, folds)
            for number, fold in enumerate(folds, 1):
                heading = f"fold {number} of {len(folds)}: " * (len(folds) > 1)
                found = self._run_fold(
                    group, {**asked}, fold, recordings, heading, together, tolerant
                )
                for system, outcome in zip(group, found, strict=True):
                    outcomes[system.label].append(outcome)
        tested = [each for fold in folds for each in fold.test if each.id not in self.failures]
        rows = [
            {
                "family": asked[each.label].family,
                "label": each.label,
                "against": each.against or systems[0].label,
                "sees_the_answer": each.recipe.sees_the_answer,
                "settings": each.recipe.as_dict(),
            }
            | {name: own for name in ("tuned_as", "post_hoc") if (own := getattr(each, name))}
            for each in systems
        ]
        results = describe(self.corpus, tested, rows, list(outcomes.values()))
        results["corpus"]["digest"], results["seed"] = self.digest, systems[0].recipe.seed
        results["language"] = self.language and Path(self.language).name
        results["unreadable"] = sorted(self.failures)
        return results

    def _run_fold(
        self,
        systems: Sequence[System],
        asked: dict[str, Recipe],
        fold: Fold,
        recordings: Mapping[str, Recording],
        heading: str,
        together: bool,
        tolerant: bool,
    ) -> Iterator[FoldResult]:
        def progress(message: str) -> None:
            self.progress(heading + message)

        def key(system: System) -> list[Any]:
            recipes = list(system.variants(asked[system.label]).values())
            return [ids, recipes, system.recipe.front_end, self.language, system.probe]

        def held_out_errors(recipe: Recipe) -> int:
            return sum(trainer.held_out_errors(for_corpus(recipe, self.corpus)))

        def test(system: System) -> tuple[Any, ...]:
            chose, *others = variants = system.variants(asked[system.label])
            if others and trainer.held_out:
                chose = min(variants, key=lambda name: held_out_errors(variants[name]))
            recogniser = self._trained(variants[chose], trainer, progress)
            progress(f"recognising {len(decoder.recordings)} utterances with {system.label}")
            # A probe's longer lists begin with the best hypotheses, so it goes first.
            measured = system.probe and system.probe(recogniser, decoder, train)
            heard = zip(decoder.recordings, decoder.recognise(recogniser), strict=True)
            words = {each.utterance.id: " ".join(best_words(ranking)) for each, ranking in heard}
            details = {
                "parameters": recogniser.model.parameter_count(),
                "states": recogniser.model.states,
                "mixtures": recogniser.about["settings"]["mixtures"],
                "aux": list(recogniser.inputs.aux),
                "has_language_model": recogniser.language_model is not None,
                "language_weight": recogniser.decoding.language_weight,
                "insertion_penalty": recogniser.decoding.insertion_penalty,
                "ridge": recogniser.about["ridge"],
                "measured": measured,
            }
            if chose:
                details["chose"] = chose
            if "best" in recogniser.about:
                details["best"] = recogniser.about["best"]["chose"]
            return words, details

        train, tested = ([recordings[e.id] for e in part if e.id in recordings] for part in fold)
        trainer, decoder = self.trainer(train, progress), MultiPassDecoder(tested)
        ids = fingerprint([[each.utterance.id for each in part] for part in (train, tested)])
        for system in () if tolerant else systems:
            trainer.check(system.recipe)
        if together:
            trainer.train_together([each.recipe for each in systems if key(each) not in self.cache])
        for system in systems:
            try:
                outcome = FoldResult(*self.cache.get(key(system), partial(test, system)))
                for follower in (each.label for each in systems if each.tuned_as == system.label):
                    asked[follower] = asked[follower].but(**system.tuning(outcome.details))
                yield outcome
            except InputError as error:
                if not tolerant:
                    raise
                yield FoldResult({}, {}, str(error))
