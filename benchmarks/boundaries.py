"""Phone boundaries beside the Montreal Forced Aligner's, against those that people corrected.

    python -m benchmarks.boundaries FOLDER TABLE [--development]

FOLDER has a folder of recordings and corrected TextGrids for each language of VoxAngeles, and TABLE
is that corpus's TSV of uncorrected boundaries. Every other language, from the first, served to
choose the recipe. The rest are scored, unless --development is given. All the audio is trained on,
but `--from-boundaries` is given no label of a language that is scored.
"""

import argparse
import csv
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path

from mrhmm_jax import enable_cache
from mrhmm_jax.speech import Lexicon, Recipe, Study, load_corpus
from mrhmm_jax.speech.corpus.alignment_files import Aligned
from mrhmm_jax.speech.corpus.corpus import Corpus, Label
from mrhmm_jax.speech.recognition.boundaries import Boundary, compare, plain_name, summarise
from mrhmm_jax.speech.recognition.forced_alignment import force_align
from mrhmm_jax.speech.recognition.measuring import measure
from mrhmm_jax.speech.study.tables import Table, percent

RECIPES = {
    "hmm": Recipe(language_weight=10),
    "aligner --no-refine": Recipe("aligner", refine=False),
    "aligner": Recipe("aligner"),
    "aligner --from-boundaries": Recipe("aligner", from_boundaries=True),
}
SAME_SECONDS = 0.001


def pooled(folder: Path) -> Corpus:
    """A language has about a minute, so it is a speaker, and phones lose their diacritics."""
    corpus = load_corpus(folder)
    utterances = tuple(replace(each, words=(each.id,)) for each in corpus.utterances)
    lexicon = Lexicon({e.id: [[plain_name(phone.name) for phone in e.phones]] for e in utterances})
    return replace(corpus, utterances=utterances, lexicon=lexicon, use_lexicon=True)


def published(table: Path) -> dict[str, list[Label]]:
    phones = defaultdict(list)
    with table.open(encoding="utf-8", newline="") as file:
        for row in csv.DictReader(file, delimiter="\t"):
            phones[row["file"]].append(
                Label(float(row["pstart"]), float(row["pend"]), row["phone"])
            )
    return phones


def ours(corpus: Corpus, recipe: Recipe, scored: Collection[str]) -> dict[str, list[Label]]:
    hidden = (
        replace(e, phones=None, timed_words=None) if e.speaker in scored else e
        for e in corpus.utterances
    )
    recogniser = Study(corpus := replace(corpus, utterances=tuple(hidden))).train(recipe)
    recordings, _ = measure(corpus.utterances, recogniser.front_end, recogniser.tracks)
    found = (each for each in force_align(recogniser, recordings) if isinstance(each, Aligned))
    return {each.utterance.id: each.labels["phones"] for each in found}


def row(
    name: str, corpus: Corpus, phones: Mapping[str, list[Label]], peer: Mapping[str, list[Label]]
) -> list[str]:
    every, moved = list[Boundary](), list[Boundary]()
    for each in corpus.utterances:
        own = phones[each.id]
        found, _ = compare(each, own, [Label(own[0].start, own[-1].end, "")])
        left = [time for label in peer[each.id] for time in (label.start, label.end)]
        every += found
        moved += [b for b in found if min(abs(b.labelled - time) for time in left) > SAME_SECONDS]
    whole, part = summarise(every), summarise(moved)
    shares = [whole["within"][most] for most in ("10", "20", "50")]
    shares += [1 - whole["within"]["100"], part["within"]["20"]]
    counts = f"{len(every):,} ({len(moved):,})", f"{whole['median_error']:.0f} ms"
    return [name, *counts, *map(percent, shares)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("table", type=Path)
    parser.add_argument("--development", action="store_true", help="score the other languages")
    options = parser.parse_args()
    enable_cache()
    corpus, peer = pooled(options.folder), published(options.table)
    scored = corpus.speakers[not options.development :: 2]
    tested = replace(corpus, utterances=tuple(e for e in corpus.utterances if e.speaker in scored))
    rows = [row("Montreal Forced Aligner", tested, peer, peer)]
    rows += [row(name, tested, ours(corpus, each, scored), peer) for name, each in RECIPES.items()]
    within = (f"Within {most} ms" for most in (10, 20, 50))
    header = (
        "System",
        "Boundaries (moved)",
        "Median error",
        *within,
        "Beyond 100 ms",
        "Moved, within 20 ms",
    )
    print(Table(header, rows).markdown())


if __name__ == "__main__":
    main()
