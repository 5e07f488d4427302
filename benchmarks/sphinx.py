"""SphinxTrain on AN4, from Debian's sphinxtrain, pocketsphinx and sphinxbase-utils."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np

from benchmarks.processes import BenchmarkError, Command, Finished, run

PROGRAMS = Path("/usr/lib/sphinxtrain")
MONOPHONE_STAGES = "000.comp_feat/slave_feat", "00.verify/verify_all", "20.ci_hmm/slave_convg"
LATER_STAGES = (
    "30.cd_hmm_untied/slave_convg",
    "40.buildtrees/slave.treebuilder",
    "45.prunetree/slave.state-tying",
    "50.cd_hmm_tied/slave_convg",
    "decode/slave",
)
MONOPHONES = Path("model_parameters/an4.ci_cont")


def _installation() -> Path:
    if not (PROGRAMS.is_dir() and shutil.which("dpkg")):
        raise BenchmarkError("needs: apt-get install sphinxtrain pocketsphinx sphinxbase-utils")
    files = subprocess.check_output(["dpkg", "-L", "sphinxtrain"], text=True).splitlines()
    return next(Path(name) for name in files if name.endswith("etc/sphinx_train.cfg")).parents[1]


def train(corpus: Path, folder: Path, stages: tuple[str, ...], **settings: str) -> Finished:
    """Run stages of the stock recipe in a new folder. `settings` are Perl values."""
    home, etc = _installation(), folder / "etc"
    etc.mkdir(parents=True)
    for source in *(corpus / "etc").iterdir(), home / "etc/feat.params":
        shutil.copyfile(source, etc / source.name)
    (folder / "wav").symlink_to(corpus / "wav")
    places = {"DB_NAME": "an4", "BASE_DIR": folder, "SPHINXTRAIN_DIR": home}
    places["SPHINXTRAIN_BIN_DIR"] = PROGRAMS
    text = (home / "etc/sphinx_train.cfg").read_text().replace(".lm.DMP", ".lm")
    text = re.sub(r"___(\w+?)___", lambda match: str(places[match[1]]), text)
    for name, value in settings.items():
        text = re.sub(rf"^\${name} = .*", f"${name} = {value};", text, flags=re.MULTILINE)
    (etc / "sphinx_train.cfg").write_text(text)
    # Debian's `sphinxtrain run` cannot find its own scripts.
    done = [
        run(["perl", home / f"scripts/{stage}.pl"], folder, PERL_USE_UNSAFE_INC="1")
        for stage in stages
    ]
    seconds, megabytes, outputs = zip(*done, strict=True)
    return Finished(sum(seconds), max(megabytes), "\n".join(outputs))


def word_errors(output: str) -> tuple[int, int]:
    errors, total = re.findall(r"WORD ERROR RATE: \S+ \((\d+)/(\d+)\)", output)[-1]
    return int(errors), int(total)


def one_pass(folder: Path) -> Command:
    """Baum-Welch over the training set with the monophones, at the recipe's own beams."""
    (folder / "counts").mkdir(exist_ok=True)
    model = {"moddef": "mdef", "mixw": "mixture_weights", "tmat": "transition_matrices"}
    model |= {"mean": "means", "var": "variances"}
    texts = {"dict": ".dic", "fdict": ".filler"}
    texts |= {"ctl": "_train.fileids", "lsn": "_train.transcription"}
    options = {f"{flag}fn": MONOPHONES / name for flag, name in model.items()}
    options |= {f"{flag}fn": f"etc/an4{ending}" for flag, ending in texts.items()}
    options |= {"ts2cbfn": ".cont.", "cepdir": "feat", "cepext": "mfc", "accumdir": "counts"}
    options |= {"topn": 8, "abeam": 1e-90, "bbeam": 1e-10, "varfloor": 1e-4, "2passvar": "yes"}
    options |= {"feat": "1s_c_d_dd", "ceplen": 13, "cmn": "batch", "agc": "none", "timing": "no"}
    return [PROGRAMS / "bw", *(word for flag in options for word in (f"-{flag}", options[flag]))]


def pass_total(output: str) -> tuple[int, float]:
    """The frames and the log-likelihood of a pass."""
    words = next(line for line in output.splitlines() if line.startswith("overall>")).split()
    return int(words[-4]), float(words[-1])


def read_table(path: Path, header_numbers: int) -> np.ndarray:
    """The floats of a binary model file, with the first three sizes of its header as the shape."""
    body = path.read_bytes().partition(b"endhdr\n")[2]
    _, *sizes, count = np.frombuffer(body, np.int32, header_numbers + 2)
    values = np.frombuffer(body, np.float32, count, offset=4 * (header_numbers + 2))
    return values.reshape(*sizes[:3], -1).squeeze().astype(float)


def read_features(path: Path) -> np.ndarray:
    """Cepstra less their mean, with the differences that Sphinx calls 1s_c_d_dd."""
    cepstra = np.fromfile(path, np.float32, offset=4).reshape(-1, 13)
    cepstra = cepstra - cepstra[cepstra[:, 0] >= 0].mean(0)
    padded = np.pad(cepstra, [(3, 3), (0, 0)], "edge")
    slopes = padded[4:] - padded[:-4]
    return np.hstack([cepstra, slopes[1:-1], slopes[2:] - slopes[:-2]])
