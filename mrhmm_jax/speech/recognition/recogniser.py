"""All that decoding needs, and the one file that holds it."""

import dataclasses
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.errors import InputError, check_count, check_number
from mrhmm_jax.files import PathLike
from mrhmm_jax.speech.corpus.letters import LetterLexicon
from mrhmm_jax.speech.corpus.lexicon import Lexicon
from mrhmm_jax.speech.frontend.names import ADAPTED, FROM_A_FIRST_PASS
from mrhmm_jax.speech.frontend.settings import FrontEnd
from mrhmm_jax.speech.recognition.inventory import Inventory
from mrhmm_jax.speech.recognition.language.model import NGramModel
from mrhmm_jax.speech.recognition.projection import Projection
from mrhmm_jax.speech.recognition.pronunciation_probabilities import PronunciationProbabilities
from mrhmm_jax.speech.recognition.recordings import Inputs
from mrhmm_jax.speech.recognition.search.decoder import MAX_ACTIVE, Search
from mrhmm_jax.speech.recognition.tying import Tying
from mrhmm_jax.storage.model_files import checked_model, read_file, write_file

# A model file's header holds at most 100 MB, so a longer lexicon goes into an array.
_MOST_LEXICON_CHARACTERS = 5_000_000
_USUAL_WEIGHT = 10.0


class Decoding(NamedTuple):
    """With `rescore`, the model chooses among the first pass's `nbest` hypotheses.

    With `oracle`, the aligned rate comes from the true transcript: the model sees the answer.
    With `viterbi`, a speaker's warp comes from best paths, if the model allows it, and of isolated
    words only from those that are heard most surely. With `refine`, `mrhmm align` moves each
    boundary to where the spectrum changes.
    """

    language_weight: float = _USUAL_WEIGHT
    insertion_penalty: float = 0.0
    beam: float = 200.0
    nbest: int = 50
    rescore: bool = False
    oracle: bool = False
    max_active: int = MAX_ACTIVE
    viterbi: bool = False
    refine: bool = False

    def weighted(self, language_weight: float, insertion_penalty: float) -> "Decoding":
        """The beam holds language scores too, so above the usual weight it grows in proportion."""
        old, new = (max(each, _USUAL_WEIGHT) for each in (self.language_weight, language_weight))
        return self._replace(
            language_weight=language_weight,
            insertion_penalty=insertion_penalty,
            beam=self.beam if old == new else round(self.beam * new / old, 1),
        )


@dataclass(frozen=True, eq=False)
class Recogniser:
    """A trained model with all that decoding needs. `Study.train` makes one.

    Attributes:
        model: The HMM that holds every state.
        inventory: The words and phones, and their states.
        front_end: How its tracks are measured.
        inputs: The tracks that it reads.
        language_model: With none, an utterance is one word.
        decoding: The language weight and the other settings of the search.
        first_pass: The recogniser whose words it adapts on or rescores, if it needs one.
        about: How it was trained.
    """

    model: HMM
    inventory: Inventory
    front_end: FrontEnd
    inputs: Inputs = field(default_factory=Inputs)
    language_model: NGramModel | None = None
    decoding: Decoding = field(default_factory=Decoding)
    first_pass: "Recogniser | None" = None
    about: dict[str, Any] = field(default_factory=dict)

    @property
    def passes(self) -> tuple["Recogniser", ...]:
        """From the first to this one."""
        return (*(self.first_pass.passes if self.first_pass else ()), self)

    @property
    def tracks(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for e in self.passes[::-1] for name in e.inputs.tracks))

    def in_every_pass(self, changes: Callable[["Recogniser"], dict[str, Any]]) -> "Recogniser":
        earlier = self.first_pass and self.first_pass.in_every_pass(changes)
        return dataclasses.replace(self, first_pass=earlier, **changes(self))

    @property
    def search(self) -> Search:
        return _search(self.inventory, self.language_model)

    def using(
        self, *, lexicon: Lexicon | None = None, language_model: NGramModel | None = None
    ) -> "Recogniser":
        """The same acoustic models with other words or another language model.

        A lexicon of letters spells the words of the new language model.
        """
        if lexicon is not None and not lexicon:  # Letters, with no words yet.
            lexicon = lexicon.for_words(self.inventory.vocabulary)
        lexicon = lexicon or self.inventory.lexicon
        lexicon = lexicon.with_words(language_model.words) if language_model else lexicon
        inventory = dataclasses.replace(self.inventory, lexicon=lexicon)
        shared: dict[str, Any] = {
            "inventory": inventory,
            "language_model": language_model or self.language_model,
        }
        return self.in_every_pass(lambda _: shared)


@lru_cache(maxsize=2)  # Every pass of a recogniser, adapted or not, searches the same network.
def _search(inventory: Inventory, language_model: NGramModel | None) -> Search:
    pronunciations = inventory.searchable()
    return Search(pronunciations, inventory.silence, language_model, states=inventory.states)


def save_recogniser(path: PathLike, recogniser: Recogniser) -> None:
    inventory, language_model = recogniser.inventory, recogniser.language_model
    projection = recogniser.passes[0].inputs.projection
    shared = {
        "lexicon": _stored(inventory.lexicon),
        "variant_marks": inventory.lexicon.marks,
        "by_letters": isinstance(inventory.lexicon, LetterLexicon),
        "cross_word": inventory.cross_word,
        "habits": inventory.habits.stored(),
        "projection": projection and projection.matrix,
        **inventory.tying.stored(),
        "silence_states": inventory.silence_states,
        "front_end": dataclasses.asdict(recogniser.front_end),
        "language_model": language_model and language_model.to_arrays(),
    }
    write_file(path, {**_pass_contents(recogniser), "speech": shared})


def _stored(lexicon: Lexicon) -> Any:
    rows = [[word, *map(list, variants)] for word, variants in lexicon.pronunciations.items()]
    text = json.dumps(rows, separators=(",", ":"))
    return rows if len(text) <= _MOST_LEXICON_CHARACTERS else np.frombuffer(text.encode(), np.uint8)


def _restored(rows: Any, marks: dict[str, int]) -> Lexicon:
    rows = json.loads(rows.tobytes()) if isinstance(rows, np.ndarray) else rows
    for index in marks.values():
        check_count("the index of a variant", index, least=0)
    return Lexicon({word: variants for word, *variants in rows}, marks=marks)


def _pass_contents(recogniser: Recogniser) -> dict[str, Any]:
    inputs = recogniser.inputs
    return {
        "model": recogniser.model,
        "inputs": {"outputs": inputs.outputs, "aux": inputs.aux, "ranges": inputs.ranges},
        "decoding": recogniser.decoding._asdict(),
        "about": recogniser.about,
        "first_pass": recogniser.first_pass and _pass_contents(recogniser.first_pass),
    }


def load_recogniser(path: PathLike, *, code: Mapping[str, Any] | None = None) -> Recogniser:
    """`code` has the functions and classes of a user's family, by name. See `Family.code`."""
    contents = read_file(path, named=code)
    if "speech" not in contents:
        raise InputError(f"{path}: holds a model of arrays, with no words; use `mrhmm train`")
    try:
        return _assemble(path, contents)
    except (LookupError, TypeError, ValueError, AttributeError, RecursionError) as error:
        cause = str(error).removeprefix(f"{path}: ")
        raise InputError(f"{path}: not a usable recogniser: {cause}") from None


def _assemble(path: PathLike, contents: dict[str, Any]) -> Recogniser:
    shared = contents["speech"]
    tying = Tying.restored(shared)
    lexicon = _restored(shared["lexicon"], shared.get("variant_marks", {}))
    lexicon = LetterLexicon(lexicon.pronunciations) if shared.get("by_letters") else lexicon
    habits = (
        PronunciationProbabilities.restored(shared["habits"])
        if "habits" in shared
        else PronunciationProbabilities()
    )
    crossing, matrix = bool(shared.get("cross_word")), shared.get("projection")
    inventory = Inventory(lexicon, tying, shared["silence_states"], crossing, habits)
    projection = None if matrix is None else Projection(np.asarray(matrix, np.float32))
    front_end, arrays = FrontEnd(**shared["front_end"]), shared["language_model"]
    language_model = arrays and NGramModel.from_arrays(arrays)

    def one_pass(own: dict[str, Any]) -> Recogniser:
        earlier = one_pass(own["first_pass"]) if own.get("first_pass") else None
        model = checked_model(path, own["model"])
        if model.states != inventory.states or inventory.silence_states not in range(model.states):
            raise ValueError("its words and its model have different states")
        inputs, decoding = Inputs(**own["inputs"]), Decoding(**own["decoding"])
        if ADAPTED not in inputs.outputs:  # An earlier pass has projected those frames already.
            inputs = inputs._replace(projection=projection)
        if not inputs.outputs or not all(isinstance(name, str) for name in inputs.tracks):
            raise ValueError("its tracks have no names")
        for column, least, greatest in inputs.ranges:
            check_count("a column with a range", column, least=0)
            if column >= len(model.aux_units) or not least <= greatest:
                raise ValueError("its tracks have impossible ranges")
        if earlier is None and (decoding.rescore or FROM_A_FIRST_PASS & set(inputs.tracks)):
            raise ValueError("it lacks the first pass that it needs")
        check_count("nbest", decoding.nbest)
        check_count("max_active", decoding.max_active)
        for name in "language_weight", "insertion_penalty", "beam":
            check_number(name, abs(getattr(decoding, name)))
        return Recogniser(
            model,
            inventory,
            front_end,
            inputs,
            language_model,
            decoding,
            earlier,
            dict(own["about"]),
        )

    return one_pass(contents)
