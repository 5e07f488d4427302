"""All that an experiment's script needs. See docs/results.md."""

from mrhmm_jax.experiments import tasks
from mrhmm_jax.experiments.baselines import strong_baseline
from mrhmm_jax.experiments.command import main
from mrhmm_jax.experiments.forest import forest_plot
from mrhmm_jax.experiments.layouts import latex_verdicts, verdict_table
from mrhmm_jax.experiments.page import Page, rows_of
from mrhmm_jax.experiments.runner import Measured, Runner, reseeded
from mrhmm_jax.experiments.tasks import Task
from mrhmm_jax.speech.corpus.corpus import Corpus
from mrhmm_jax.speech.frontend.filter_banks import all_pass_warp
from mrhmm_jax.speech.recipes.settings import Recipe
from mrhmm_jax.speech.recognition.decoding import MultiPassDecoder, align_recordings, best_words
from mrhmm_jax.speech.recognition.measuring import measure as measure_tracks
from mrhmm_jax.speech.recognition.recogniser import Recogniser
from mrhmm_jax.speech.recognition.recordings import Recording
from mrhmm_jax.speech.recognition.scoring import count_errors
from mrhmm_jax.speech.study.comparison import System
from mrhmm_jax.speech.study.phones import cut_segments

Listener = MultiPassDecoder
"""An earlier name of `MultiPassDecoder`."""

__all__ = [
    "Corpus",
    "Listener",
    "Measured",
    "MultiPassDecoder",
    "Page",
    "Recipe",
    "Recogniser",
    "Recording",
    "Runner",
    "System",
    "Task",
    "align_recordings",
    "all_pass_warp",
    "best_words",
    "count_errors",
    "cut_segments",
    "forest_plot",
    "latex_verdicts",
    "main",
    "measure_tracks",
    "reseeded",
    "rows_of",
    "strong_baseline",
    "tasks",
    "verdict_table",
]
