"""SphinxTrain's own features, monophones and transcripts, as a problem for `mr.fit`.

Sphinx follows the pronunciation that a transcript names, with a silence at each end and no other.
The graphs here are the same, so the two log-likelihoods can be compared.
"""

from pathlib import Path

import numpy as np

import mrhmm_jax as mr
from benchmarks import sphinx
from benchmarks.contenders import Arrays
from mrhmm_jax.families.fixed_transitions import FixedTransitions
from mrhmm_jax.pytrees import replace
from mrhmm_jax.speech.corpus.lexicon import Lexicon
from mrhmm_jax.speech.recognition.alignment import transcribed
from mrhmm_jax.speech.recognition.inventory import Inventory

_STATES_PER_PHONE = 3


def _lines(*paths: Path) -> list[str]:
    return [line for path in paths for line in path.read_text().splitlines() if line.strip()]


def problem(folder: Path) -> Arrays:
    etc, model = folder / "etc", folder / sphinx.MONOPHONES
    names = _lines(etc / "an4_train.fileids")
    features = [sphinx.read_features(folder / "feat" / f"{name}.mfc") for name in names]
    transcripts = [line.rpartition("(")[0] for line in _lines(etc / "an4_train.transcription")]
    weights = sphinx.read_table(model / "mixture_weights", 3)
    arcs = sphinx.read_table(model / "transition_matrices", 3)
    return {
        "outputs": np.concatenate(features),
        "lengths": np.array([len(each) for each in features]),
        "transcripts": np.array(transcripts),
        "lexicon": np.array(_lines(etc / "an4.dic", etc / "an4.filler")),
        "phones": np.array(
            [line.split()[0] for line in _lines(model / "mdef") if line[-2:] == " N"]
        ),
        "weights": weights / weights.sum(1, keepdims=True),
        "means": sphinx.read_table(model / "means", 4),
        "variances": np.maximum(sphinx.read_table(model / "variances", 4), 1e-4),
        "stay": (np.diagonal(arcs, axis1=1, axis2=2) / arcs.sum(2)).ravel(),
    }


def final_exits(problem: Arrays) -> float:
    """Sphinx also weighs the step out of each utterance's last state."""
    last = _STATES_PER_PHONE * (problem["phones"].tolist().index("SIL") + 1) - 1
    return len(problem["lengths"]) * float(np.log1p(-problem["stay"][last]))


def model_and_data(problem: Arrays) -> tuple[mr.HMM, mr.Sequences]:
    entries = dict(line.split(maxsplit=1) for line in problem["lexicon"].tolist())
    alone = {f"#{phone}": phone for phone in problem["phones"].tolist()}
    inventory = Inventory.untied(Lexicon(entries | alone), _STATES_PER_PHONE, silence_states=0)
    chains = inventory.pronunciations()
    order = np.argsort(np.concatenate([chains[word][0] for word in alone]))
    data = mr.sequences(problem["outputs"], lengths=problem["lengths"])
    stay, identity = problem["stay"][order], np.eye(len(order))
    model = mr.from_parameters(
        initial=identity[0],
        transitions=identity,
        data=data,
        **{name: problem[name][order] for name in ("weights", "means", "variances")},
    )
    transitions = FixedTransitions.of_exits(np.stack([stay, 1 - stay]), mr.Banded())
    words = [tuple(line.split()) for line in problem["transcripts"].tolist()]
    return replace(model, transitions=transitions), transcribed(data, inventory, words)
