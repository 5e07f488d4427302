"""Beyond the papers: each part alone, the parts added one at a time, and the recipe `best`."""

import dataclasses
import itertools

from experiments.page import Page
from experiments.runner import FSDD_ACROSS, Measured, Runner, Task, main
from mrhmm_jax.speech.study.comparison import System
from mrhmm_jax.speech.study.recipe import Recipe
from mrhmm_jax.speech.study.splits import Fold, make_folds
from mrhmm_jax.speech.study.tables import Table, error_table, percent

AN4_TRAINING = Task("AN4, two folds of the training speakers", "an4", "speakers", folds=2)
AN4_TEST = Task("AN4, official test set", "an4", "official")
ALONE = "hmm", "mr", "variance", "network", "sphmm", "hm-hmm", "semi-tied", "adapted", "mmi"
COMPOSED = ("semi-tied+adapted",)
# These take too long on continuous speech.
COMPOSED_FOR_WORDS = "mr+sphmm", "mr+sphmm+hm-hmm", "mr+sphmm+hm-hmm+semi-tied", "mr+adapted"
CANDIDATES = [System(family, Recipe(family)) for family in ("hmm", "mr", "adapted", "mr+adapted")]
FINAL = [
    System("hmm", Recipe()),
    System("best, not adapted", Recipe("best", adaptation=False)),
    System("best", Recipe("best")),
]


def systems(isolated: bool) -> list[System]:
    base = Recipe(rate="enrate", mixtures=1 if isolated else 2)
    return [
        *(System(family, base.but(family=family)) for family in ALONE),
        System("mr, deltas only", base.but(family="mr", regress="deltas")),
        System("hmm, twice the Gaussians", base.but(mixtures=2 if isolated else 4)),
        *(
            System(family, base.but(family=family), family.rpartition("+")[0])
            for family in COMPOSED + COMPOSED_FOR_WORDS * isolated
        ),
    ]


def parts(run: Runner, task: Task) -> Measured:
    """Cross-validation that leaves the speakers of an official test set alone."""
    corpus = run.corpus(task.corpus)
    unseen = {each.speaker for each in corpus.test} - {each.speaker for each in corpus.train}
    corpus = dataclasses.replace(
        corpus, utterances=[e for e in corpus.utterances if e.speaker not in unseen]
    )
    chosen = run.some(systems(corpus.isolated), "hmm", "mr, deltas only")
    return run.study(corpus).compare(chosen, make_folds(corpus, "speakers", task.folds))


def nested_choice(run: Runner, task: Task) -> Measured:
    """For each speaker, the errors of the candidate that does best among the other speakers."""
    corpus, candidates = run.corpus(task.corpus), run.some(CANDIDATES, "hmm", "mr")
    study, inner = run.study(corpus), {}
    for pair in itertools.combinations(corpus.speakers, 2):
        fold = Fold(
            *(
                tuple(e for e in corpus.utterances if (e.speaker in pair) == tested)
                for tested in (False, True)
            )
        )
        for row in study.compare(candidates, [fold])["rows"]:
            for tested, other in pair, pair[::-1]:
                key = other, row["label"]
                inner[key] = inner.get(key, 0) + row["by_speaker"][tested][0]
    outer = study.compare(candidates, make_folds(corpus, "speakers", len(corpus.speakers)))
    labels = [each.label for each in candidates]
    chosen = {s: min(labels, key=lambda label, s=s: inner[s, label]) for s in corpus.speakers}
    return {"outer": outer, "chosen": chosen}


def measure(run: Runner) -> Measured:
    few_speakers = [
        t for t in run.tasks(FSDD_ACROSS) if 3 <= len(run.corpus(t.corpus).speakers) <= 10
    ]
    official = [task for task in run.tasks(AN4_TEST) if run.corpus(task.corpus).has_split]
    return {
        "parts": {task.title: parts(run, task) for task in run.tasks(FSDD_ACROSS, AN4_TRAINING)},
        "nested": {task.title: nested_choice(run, task) for task in few_speakers},
        "final": {task.title: run.compare(task, run.some(FINAL, "hmm")) for task in official},
    }


def render(measured: Measured, page: Page) -> None:
    page.introduce(
        "Beyond the papers",
        """Each part is added to one Gaussian a state (FSDD) or two (AN4), with low-band power as
        the auxiliary track and enrate as the rate. A row with several parts is set against the row
        without its last. Rows with `adapted`, and `best`, use the test speaker's own audio, without
        its transcript.""",
    )
    for task, results in measured["parts"].items():
        page.table(f"The parts: {task}", error_table(results), in_summary=True)
    page.error_bars("parts", "The parts as a figure", measured["parts"])
    for task, nested in measured["nested"].items():
        by_speaker = {row["label"]: row["by_speaker"] for row in nested["outer"]["rows"]}
        lines = [
            [speaker, label, *by_speaker["hmm"][speaker][::-1], by_speaker[label][speaker][0]]
            for speaker, label in nested["chosen"].items()
        ]
        lines.append(["all", "", *(sum(line[column] for line in lines) for column in (2, 3, 4))])
        cells = [[*map(str, line), percent(line[4] / line[2])] for line in lines]
        header = "speaker", "chosen", "words", "hmm's errors", "errors", "rate"
        title = f"The recipe chosen on the other speakers: {task}"
        page.table(title, Table(header, cells), in_summary=True)
        page.text(f"The candidates were {', '.join(by_speaker)}.")
    for task, results in measured["final"].items():
        page.table(f"The recipe best: {task}", error_table(results), in_summary=True)


if __name__ == "__main__":
    main("extensions", measure, render)
