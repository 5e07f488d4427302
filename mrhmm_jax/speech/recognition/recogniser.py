"""All that decoding needs, and the one file that holds it."""

import dataclasses
import json
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mrhmm_jax.core.hmm import HMM
from mrhmm_jax.errors import InputError, check_count, check_number
from mrhmm_jax.files import PathLike
from mrhmm_jax.speech.corpus.lexicon import Lexicon
from mrhmm_jax.speech.frontend.settings import FrontEnd
from mrhmm_jax.speech.recognition.inventory import Inventory
from mrhmm_jax.speech.recognition.language.model import NGramModel
from mrhmm_jax.speech.recognition.recordings import ALIGNED_RATE, SPEAKER, Inputs
from mrhmm_jax.speech.recognition.search.decoder import Search
from mrhmm_jax.speech.recognition.tying import Split, Tying
from mrhmm_jax.storage.model_files import checked_model, read_file, write_file

# A model file's header holds at most 100 MB, so a longer lexicon goes into an array.
_MOST_LEXICON_CHARACTERS = 5_000_000


class Decoding(NamedTuple):
    """With `rescore`, the model chooses among the first pass's `nbest` hypotheses.

    With `oracle`, the aligned rate comes from the true transcript: the model sees the answer.
    """

    language_weight: float = 10.0
    insertion_penalty: float = 0.0
    beam: float = 200.0
    nbest: int = 50
    rescore: bool = False
    oracle: bool = False


@dataclass(frozen=True, eq=False)
class Recogniser:
    """With no language model, an utterance is one word. `about` records how it was trained."""

    model: HMM
    inventory: Inventory
    front_end: FrontEnd
    inputs: Inputs = field(default_factory=Inputs)
    language_model: NGramModel | None = None
    decoding: Decoding = field(default_factory=Decoding)
    first_pass: "Recogniser | None" = None
    about: dict[str, Any] = field(default_factory=dict)

    @property
    def tracks(self) -> tuple[str, ...]:
        earlier = self.first_pass.tracks if self.first_pass else ()
        return tuple(dict.fromkeys((*self.inputs.outputs, *self.inputs.aux, *earlier)))

    @cached_property
    def search(self) -> Search:
        pronunciations, silence = self.inventory.pronunciations(), self.inventory.silence
        return Search(pronunciations, silence, self.language_model, states=self.model.states)

    def using(
        self, *, lexicon: Lexicon | None = None, language_model: NGramModel | None = None
    ) -> "Recogniser":
        """The same acoustic models with other words or another language model."""
        earlier = self.first_pass
        return dataclasses.replace(
            self,
            inventory=dataclasses.replace(
                self.inventory, lexicon=lexicon or self.inventory.lexicon
            ),
            language_model=language_model or self.language_model,
            first_pass=earlier and earlier.using(lexicon=lexicon, language_model=language_model),
        )


def save_recogniser(path: PathLike, recogniser: Recogniser) -> None:
    inventory, language_model = recogniser.inventory, recogniser.language_model
    shared = {
        "lexicon": _stored(inventory.lexicon),
        "variant_marks": inventory.lexicon.marks,
        "roots": [[phone, *path] for phone, path in inventory.tying.roots.items()],
        "splits": [list(split) for split in inventory.tying.splits],
        "silence_states": inventory.silence_states,
        "front_end": dataclasses.asdict(recogniser.front_end),
        "language_model": language_model and language_model.to_arrays(),
    }
    first_pass = recogniser.first_pass and _pass_contents(recogniser.first_pass)
    write_file(path, {**_pass_contents(recogniser), "first_pass": first_pass, "speech": shared})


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
    return {
        "model": recogniser.model,
        "inputs": recogniser.inputs._asdict(),
        "decoding": recogniser.decoding._asdict(),
        "about": recogniser.about,
    }


def load_recogniser(path: PathLike) -> Recogniser:
    contents = read_file(path)
    if "speech" not in contents:
        raise InputError(f"{path}: holds a model of arrays, with no words; use `mrhmm train`")
    try:
        return _assemble(path, contents)
    except (LookupError, TypeError, ValueError, AttributeError, RecursionError) as error:
        cause = str(error).removeprefix(f"{path}: ")
        raise InputError(f"{path}: not a usable recogniser: {cause}") from None


def _assemble(path: PathLike, contents: dict[str, Any]) -> Recogniser:
    shared = contents["speech"]
    roots = {phone: tuple(states) for phone, *states in shared["roots"]}
    tying = Tying(roots, tuple(Split(*split) for split in shared["splits"]))
    lexicon = _restored(shared["lexicon"], shared.get("variant_marks", {}))
    inventory = Inventory(lexicon, tying, shared["silence_states"])
    front_end, arrays = FrontEnd(**shared["front_end"]), shared["language_model"]
    language_model = arrays and NGramModel.from_arrays(arrays)

    def one_pass(own: dict[str, Any], earlier: Recogniser | None) -> Recogniser:
        model = checked_model(path, own["model"])
        if model.states != inventory.states or inventory.silence_states not in range(model.states):
            raise ValueError("its words and its model have different states")
        inputs, decoding = Inputs(**own["inputs"]), Decoding(**own["decoding"])
        if not inputs.outputs or not all(
            isinstance(name, str) for names in inputs for name in names
        ):
            raise ValueError("its tracks have no names")
        if earlier is None and (decoding.rescore or {ALIGNED_RATE, SPEAKER} & set(inputs.aux)):
            raise ValueError("it lacks the first pass that it needs")
        check_count("nbest", decoding.nbest)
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

    return one_pass(contents, contents["first_pass"] and one_pass(contents["first_pass"], None))
