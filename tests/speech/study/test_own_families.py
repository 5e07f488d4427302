"""A family from a user's own file gets all that ours get."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest
import soundfile

import mrhmm_jax as mr
from mrhmm_jax.cli.flags import grid_of
from mrhmm_jax.cli.main import main
from mrhmm_jax.errors import InputError
from mrhmm_jax.experiments import Runner, tasks
from mrhmm_jax.speech import Family, Recipe, Study, System, make_folds, synthetic_corpus
from mrhmm_jax.speech.recipes import pipeline, user_code
from mrhmm_jax.speech.recipes.defaults import for_corpus
from mrhmm_jax.speech.recipes.families import FAMILIES
from mrhmm_jax.speech.recognition.decoding import align_recordings, best_words, recognise
from mrhmm_jax.speech.recognition.measuring import measure
from mrhmm_jax.speech.recognition.recogniser import load_recogniser, save_recogniser
from mrhmm_jax.speech.study.sweeping import sweep_corpus
from tests.speech.study import tiny

IDEA = """
import jax
import mrhmm_jax as mr
from mrhmm_jax.speech import Family

def laplace(params, frame):
    return jax.scipy.stats.laplace.logpdf(frame.outputs, params["centre"], params["scale"]).sum()

def add_laplace(model, data, widen):
    open(__file__ + ".calls", "a").write("x")
    start = mr.parameters(model)
    scale = mr.positive(widen * start.variances ** 0.5)
    emission = mr.from_density(laplace, {"centre": start.means, "scale": scale})
    return mr.with_emission(model, emission)

LAPLACE = Family("laplace", add_laplace, settings={"widen": 1.0})
"""
HYBRID = Path(__file__).parents[3] / "experiments" / "hybrid.py"
RECIPE, CORPUS = tiny.RECIPE.but(mixtures=1), tiny.corpus()
FLAGS = "--cepstra", "4", "--states", "3", "--iterations", "1", "--quiet"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, rows = tmp_path_factory.mktemp("idea"), ["audio,text,speaker,split"]
    for each in CORPUS.utterances:
        soundfile.write(folder / f"{each.id}.wav", each.audio.samples, each.audio.sample_rate)
        rows.append(f"{each.id}.wav,{each.words[0]},{each.speaker},{each.split}")
    (folder / "corpus.csv").write_text("\n".join(rows))
    (folder / "idea.py").write_text(IDEA)
    return folder


@pytest.fixture(scope="module")
def laplace(folder):
    return user_code.load_object(f"{folder / 'idea.py'}:LAPLACE")


def heard(recogniser, utterances):
    recordings, _ = measure(utterances, recogniser.front_end, recogniser.tracks)
    return recordings, list(map(best_words, recognise(recogniser, recordings)))


def test_it_is_compared_trained_and_swept_from_the_command_line(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)
    own, test = "idea.py:LAPLACE", CORPUS.test[0]
    assert not main(
        ["compare", "corpus.csv", "--families", f"hmm,{own}", "--set", "widen=2", *FLAGS]
    )
    plain, row = json.loads(Path("mrhmm-results/results.json").read_text())["rows"]
    assert (row["label"], row["errors"], row["parameters"]) == ("laplace", 0, plain["parameters"])
    assert row["settings"]["settings"] == {"widen": 2} and "settings" not in plain["settings"]
    assert not main(["sweep", "corpus.csv", "--family", own, "--grid", "widen=1,1.5", *FLAGS])
    rows = json.loads(Path("mrhmm-sweep/results.json").read_text())["rows"]
    assert {each["label"] for each in rows} == {"widen=1", "widen=1.5"}
    assert rows[0]["aic"] != rows[1]["aic"]
    capsys.readouterr()
    assert main(["decode", "mrhmm-sweep/best.mrhmm", f"{test.id}.wav"])
    assert "--family FILE.py:NAME" in capsys.readouterr().err
    assert not main(["decode", "mrhmm-sweep/best.mrhmm", f"{test.id}.wav", "--family", own])
    assert capsys.readouterr().out == f"{test.id}\t{test.words[0]}\n"


def test_a_family_that_cannot_know_its_columns_is_warned_and_the_tracks_are_recorded():
    blind = Family("blind", lambda model, data: model, aux=["log-f0"], iterations=0)
    system = System("both", RECIPE.but(family=["mr", blind]))
    with pytest.warns(mr.DataWarning, match="blind: its tracks are aux column 1,"):
        results = Study(CORPUS).compare([system], make_folds(CORPUS, "official"))
    assert results["rows"][0]["folds"][0]["aux"] == ["low-band", "log-f0"]


def test_a_mistyped_setting_gets_a_suggestion(laplace):
    with pytest.raises(InputError, match="did you mean widen"):
        grid_of(["widn=2"], Recipe(laplace))


def test_a_sweep_labels_a_setting_that_is_a_tuple_of_numbers():
    recipe = Recipe(Family("layers", lambda model, data, widths: model, settings={"widths": (2,)}))
    grid = grid_of(["widths=4+4,8"], recipe)
    results, _ = sweep_corpus(Study(CORPUS), RECIPE.but(family=recipe.parts), grid, 2, 1)
    assert {row["label"] for row in results["rows"]} == {"widths=4+4", "widths=8"}


@pytest.mark.parametrize(
    ("family", "changes", "passes"),
    [
        ("laplace", {"realign": 1}, 1),
        ("laplace+adapted", {}, 2),
        ("adapted+laplace", {}, 3),
        ("adapted+laplace", {"realign": 1, "rescore": True}, 3),
        ("laplace+hm-trp", {"rate": "hyp"}, 2),
        ("laplace+mmi", {}, 1),
    ],
)
def test_it_composes_with_ours(laplace, family, changes, passes, tmp_path):
    recipe = RECIPE.but(family=family, families=[laplace], **changes)
    save_recogniser(tmp_path / "model", Study(CORPUS).train(recipe))
    loaded = load_recogniser(tmp_path / "model", code=laplace.code)
    recordings, words = heard(loaded, CORPUS.test)
    assert words == [each.words for each in CORPUS.test] and len(loaded.passes) == passes
    assert "laplace" in str(loaded.model) and all(align_recordings(loaded, recordings))


def test_a_copy_of_a_built_in_record_trains_as_the_original():
    copy, study = dataclasses.replace(FAMILIES["mr"], name="mine"), Study(CORPUS)
    ours, theirs = (study.train(RECIPE.but(family=[each, "adapted"])) for each in ("mr", copy))
    np.testing.assert_array_equal(mr.ravel(ours.model)[0], mr.ravel(theirs.model)[0])
    assert ours.inputs == theirs.inputs


def test_a_family_after_fmllr_scores_the_frames_that_the_transform_gives():
    same, study = Family("same", lambda model, data: model, iterations=0), Study(CORPUS)
    adapted, later = (study.train(RECIPE.but(family=e)) for e in ("adapted", ["adapted", same]))
    recordings, _ = heard(adapted, CORPUS.test)
    ours, theirs = (recognise(each, recordings, 2) for each in (adapted, later))
    leads = [[first.score - second.score for first, second in e] for e in (ours, theirs)]
    np.testing.assert_allclose(*leads, rtol=1e-3)


def test_a_stored_stage_serves_until_the_users_file_is_edited(tmp_path):
    calls = []
    for text in IDEA, IDEA, IDEA.replace("widen *", "2 * widen *"):
        (tmp_path / "edited.py").write_text(text)
        user_code._module.cache_clear()
        family = user_code.load_object(f"{tmp_path / 'edited.py'}:LAPLACE")
        Study(CORPUS, folder=tmp_path / "stages").train(RECIPE.but(family=family))
        calls.append(len((tmp_path / "edited.py.calls").read_text()))
    assert calls == [1, 1, 2]


def test_what_a_function_encloses_is_part_of_its_key():
    def scaled(factor):
        return Family("scaled", lambda model, data: (model, factor)).fingerprint

    assert scaled(1) == scaled(1) != scaled(2)


def test_the_experiments_runner_chooses_among_its_settings(laplace):
    system = System("own", RECIPE.but(family=laplace), among=("widen", (1.0, 2.0)))
    (results,) = Runner(quick=["own"]).compare([tasks.SYNTHETIC], [system]).values()
    assert results["rows"][0]["folds"][0]["chose"].startswith("widen = ")


def test_the_hybrid_trains_on_adapted_frames_and_its_network_alone_recognises(tmp_path):
    hybrid = user_code.load_object(f"{HYBRID}:HYBRID")
    corpus = dataclasses.replace(synthetic_corpus(True, voices=4, takes=20), use_lexicon=True)
    recipe = Recipe(hybrid, budget=0, tied_states=60, mixtures=1, iterations=2, splice=1)
    recipe = recipe.but(width=64, epochs=20, share=1.0)
    study, folds = Study(corpus), make_folds(corpus, "official")
    (row,) = study.compare([System("", recipe)], folds)["rows"]
    assert row["error_rate"] < 0.5 and row["settings"]["family"] == "adapted+hybrid"
    save_recogniser(tmp_path / "model", trained := study.train(recipe))
    loaded = load_recogniser(tmp_path / "model", code=hybrid.code)
    assert heard(loaded, corpus.test)[1] == heard(trained, corpus.test)[1]


def test_a_plan_reads_from_top_to_bottom():
    recipe = for_corpus(RECIPE.but(family="mr", realign=1, splice=1), CORPUS)
    names = [each.func.__name__ for each in pipeline.plan(recipe, None)]
    assert " ".join(name for name in names if name != "checkpoint") == (
        "begin viterbi_flat_start align tie lda fmllr tie cluster align cluster add reestimate"
    )


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Family("a+b"), "a family's name"),
        (lambda: Family("a", lambda model: model), r"must take \(model, data\)"),
        (lambda: Family("a", lambda m, d: m, settings={"size": 1}), r"\(model, data, size\)"),
        (lambda: Recipe(Family("mr")), "a built-in family is called mr"),
        (lambda: Recipe(Family("a", settings={"lag": 3})), "every recipe has a lag"),
        (lambda: Recipe(Family("a"), settings={"size": 1}), "no setting called 'size'"),
        (lambda: Recipe(print), "a name or a `Family`"),
        (lambda: user_code.load_object("absent.py:A"), "no such file"),
        (
            lambda: Study(CORPUS).train(RECIPE.but(family=Family("a", lambda m, d: 1))),
            "must give an HMM",
        ),
    ],
)
def test_a_mistake_is_named(make, cause):
    with pytest.raises(InputError, match=cause):
        make()


def test_a_fault_in_the_users_file_gives_its_line(tmp_path):
    (tmp_path / "json.py").write_text("import json\njson.nothing")
    with pytest.raises(InputError, match=r"json\.py, line 2: AttributeError"):
        user_code.load_object(f"{tmp_path / 'json.py'}:A")
