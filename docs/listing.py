"""What the reference holds. It is kept apart from the hooks so that tests need no MkDocs."""

import re
from pathlib import Path

# A row of api.md begins with names, as they are written after `mrhmm_jax.`.
FIRST_CELL = re.compile(r"^\| (`.*?) \|", re.M)
NAME = re.compile(r"`([\w.]+)`")

# A class's docstring gives its fields. These are its further members that users call or override.
MEMBERS = {
    "Sequences": "outputs aux split",
    "Emission": "scores statistics sample moments cdf_bounds tail_bounds needs",
    "Transitions": "topology usual_exits log_transitions successors statistics",
    "Frames": "of_sequence with_outputs columns has_earlier",
    "core.parts.Part": "needs update log_prior constrained reinitialise fit_warnings check "
    "data_warnings describe parameter_count",
    "families.density.frame.Frame": "has_earlier",
    "reports.parameters.Parameters": "variances",
    "sweeps.results.Sweep": "models best_settings best_model to_csv",
    "speech.Recipe": "but as_dict",
    "speech.Study": "train compare recordings",
    "speech.recognition.search.decoder.Search": "decode",
    "experiments.Corpus": "train test",
    "experiments.MultiPassDecoder": "recognise last_pass",
    "experiments.Page": "text tables figure panels finding write",
    "experiments.Runner": "compare classify_phones",
    "experiments.tasks": "AN4 AN4_TRAINING COMMANDS FSDD_ACROSS FSDD_WITHIN JAPANESE "
    "JAPANESE_MAN LECTURES RUSSIAN SYNTHETIC",
}
# Users are given these, so the reference leaves out their constructors.
GIVEN = "Batch", "Fit", "HMM", "Sequences", "sweeps.results.Sweep"


def reference() -> dict[str, list[str]]:
    """The names that each section of api.md lists, by the section's title."""
    sections = Path(__file__).with_name("api.md").read_text(encoding="utf-8").split("\n## ")[1:]
    listed = {
        section.partition("\n")[0]: NAME.findall(" ".join(FIRST_CELL.findall(section)))
        for section in sections
    }
    return {title: names for title, names in listed.items() if names}
