"""Fujinaga et al. 2001: Tables 1 and 2, Figures 1 and 3."""

import numpy as np
from matplotlib.figure import Figure

import mrhmm_jax as mr
from experiments.page import Page, rows_of
from experiments.runner import AN4_ACROSS, FSDD_ACROSS, FSDD_WITHIN, Measured, Runner, Task, main
from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.recognition.recogniser import Recogniser
from mrhmm_jax.speech.study.comparison import System
from mrhmm_jax.speech.study.defaults import for_corpus
from mrhmm_jax.speech.study.phones import classify_phones, cut_segments, phone_labels
from mrhmm_jax.speech.study.recipe import Recipe
from mrhmm_jax.speech.study.tables import ERROR_HEADER, Table, error_cells

RUSSIAN = Task("festvox-ru, one speaker", "festvox-ru", "official")
TRACKS = {"P": "log-f0", "dP": "delta-log-f0", "R": "low-band"}
AUX = "P", "dP", "R", "P+R", "dP+R"
ENGLISH_VOWELS = "aa ae ah ao aw ax ay eh er ey ih ix iy ow oy uh uw"
RUSSIAN_VOWELS = "a e i o u y aa ee ii oo uu yy ae ay ur"
CLASSES = {
    "vowels": {*ENGLISH_VOWELS.split(), *RUSSIAN_VOWELS.split()},
    "voiced stops": {"b", "d", "g", "bb", "dd", "gg"},
    "unvoiced stops": {"p", "t", "k", "pp", "tt", "kk"},
}
PAPER = Recipe(front_end={"pitch": "cepstrum", "deltas": 1}, mixtures=1)
ALIGNER = System("aligner", Recipe())


def mean_variances(recogniser: Recogniser, *_: object) -> list[float]:
    variances = mr.parameters(recogniser.model).variances
    return variances.reshape(-1, variances.shape[-1]).mean(0).tolist()


def systems(run: Runner, recipe: Recipe) -> list[System]:
    rows = [System("HMM", recipe, probe=mean_variances)]
    for family, name in ("appended", "appended"), ("mr", "MR-HMM"):
        for aux in AUX:
            tracks = tuple(TRACKS[symbol] for symbol in aux.split("+"))
            own = recipe.but(family=family, aux=tracks)
            rows.append(System(f"{name} {aux}", own, probe=mean_variances))
    rows += [System("HMM, 2 Gaussians", recipe.but(mixtures=2))] * (recipe.units == "phones")
    return run.some(rows, "HMM", "MR-HMM R")


def pitch_scatter(run: Runner, task: Task) -> Measured:
    """The 7th cepstral coefficient against log F0 in the middle of the commonest vowel."""
    study, folds = run.study(run.corpus(task.corpus)), run.folds(task)
    recipe = for_corpus(PAPER.but(family="mr", aux=("f0",)), study.corpus)
    recordings, labels = (
        study.recordings([recipe], folds),
        phone_labels(study, ALIGNER, folds[0], folds),
    )
    points: dict[str, list[tuple[float, float]]] = {}
    for utterance in folds[0].train:
        for each in cut_segments(recordings[utterance.id], labels.get(utterance.id, ())):
            phone, middle = each.utterance.words[0], len(each) // 2
            if (
                phone.lower() in CLASSES["vowels"]
                and len(each)
                and each.tracks["f0"][middle, 0] > 0
            ):
                point = np.log(each.tracks["f0"][middle, 0]), each.tracks["cepstra"][middle, 7]
                points.setdefault(phone, []).append(point)
    phone = max(points, key=lambda name: len(points[name]))
    log_f0, coefficient = np.array(points[phone], float).T
    # Counts in bins, so that no feature of the corpus is stored.
    counts, *edges = np.histogram2d(log_f0, coefficient, 30)
    return {
        "title": f"{task.title}: /{phone}/, r = {np.corrcoef(log_f0, coefficient)[0, 1]:.2f}",
        "line": np.polyfit(log_f0, coefficient, 1).tolist(),
        "edges": np.round(edges, 3).tolist(),
        "counts": counts.astype(int).tolist(),
    }


def measure(run: Runner) -> Measured:
    labelled, phones, words = [], {}, {}
    for task in run.tasks(RUSSIAN, AN4_ACROSS, FSDD_WITHIN):
        try:
            study = run.study(run.corpus(task.corpus))
        except InputError as error:
            if task != RUSSIAN:
                raise
            run.console.warn(error)
            continue
        labelled.append(task)
        phones[task.title] = classify_phones(
            study, systems(run, PAPER), run.folds(task), CLASSES, ALIGNER
        )
        for name in phones[task.title].keys() - {"all"}:
            results = phones[task.title][name]
            del results["utterances"]  # They are those of "all", as are the rows' settings.
            for row in results["rows"]:
                del row["settings"]
    for task in run.tasks(FSDD_WITHIN, FSDD_ACROSS, AN4_ACROSS):
        lexicon = run.corpus(task.corpus).lexicon
        states = 3 * len(lexicon.phones if lexicon else ())
        tied = states * 3 // 2 if run.corpus(task.corpus).isolated else 2 * states
        words[task.title] = run.compare(
            task, systems(run, PAPER.but(units="phones", tied_states=tied))
        )
    return {"phones": phones, "words": words, "scatter": pitch_scatter(run, labelled[0])}


def render(measured: Measured, page: Page) -> None:
    page.introduce(
        "Fujinaga et al. 2001: the multiple-regression HMM",
        """The paper has four Japanese speakers, each modelled alone, 2,620 test words and a 5 ms
        shift; here the shift is 10 ms, and R is the log power from 50 to 600 Hz relative to the
        utterance's peak. P is log F0 by the cepstrum method, not normalised by speaker, and dP its
        slope. festvox-ru has its own phone labels; the segments of AN4 and FSDD are model-labelled,
        by a plain HMM of the training fold. Segments under three frames are left out. ML-SSS grows
        the monophones by half for isolated words, and doubles them for AN4.""",
    )
    for task, classes in measured["phones"].items():
        lines = [
            [f"{name}: {row['label']}", *error_cells(row)]
            for name, results in classes.items()
            for row in results["rows"]
        ]
        page.table(f"Table 1, phone segments: {task}", Table(["system", *ERROR_HEADER], lines))
        page.text(f"{classes['all']['too_short']} test segments were too short for three states.")
    phones, words = {t: c["all"] for t, c in measured["phones"].items()}, measured["words"]
    page.error_tables("Table 2, words", words)
    page.error_bars("words", "Table 2 as a figure", words)
    page.finding("Regression on R helps phones", "18.7% to 14.5%", phones, "MR-HMM R", "HMM")
    page.finding("Regression on P helps phones", "18.7% to 17.6%", phones, "MR-HMM P", "HMM")
    page.finding("Regression on R helps words", "4.7% to 3.4%", words, "MR-HMM R", "HMM")
    page.finding("Regression on P helps words", "4.7% to 4.2%", words, "MR-HMM P", "HMM")
    page.finding(
        "Appending R does not help words", "4.7% to 4.8%", words, "appended R", "HMM", "no gain"
    )

    page.finding(
        "Regression on P and R beats as many parameters in Gaussians",
        "not in the paper",
        words,
        "MR-HMM P+R",
        "HMM, 2 Gaussians",
    )

    scatter, figure = measured["scatter"], Figure(figsize=(5.5, 3.8), layout="constrained")
    axes, (across, up) = figure.subplots(), scatter["edges"]
    figure.colorbar(
        axes.pcolormesh(across, up, np.transpose(scatter["counts"]), cmap="Blues"), label="segments"
    )
    axes.plot(across, np.polyval(scatter["line"], across), "tab:red")
    axes.set(xlabel="log F0", ylabel="7th cepstral coefficient")
    axes.set_title(scatter["title"], parse_math=False)
    page.figure("pitch", "Figure 1: a cepstral coefficient against log F0", figure)

    figure = Figure(figsize=(4 * len(words), 3.2), layout="constrained")
    for axes, (task, results) in zip(
        figure.subplots(1, len(words), squeeze=False)[0], words.items(), strict=True
    ):
        for label, row in rows_of(results).items():
            if label in ("HMM", "MR-HMM P", "MR-HMM R"):
                variances = np.mean([fold["measured"] for fold in row["folds"]], 0)
                axes.plot(variances[: len(variances) // 2], marker=".", label=label)
        axes.set(xlabel="cepstral coefficient", ylabel="mean variance")
        axes.set_title(task, parse_math=False, fontsize=10)
    axes.legend()
    page.figure("variances", "Figure 3: mean variance of each coefficient", figure)


if __name__ == "__main__":
    main("fujinaga", measure, render)
