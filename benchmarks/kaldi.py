"""`best` beside Kaldi's adapted Gaussian system: errors, and the time to train and to decode.

    python -m benchmarks.kaldi PEER FOLDER...

PEER is the script kaldi_gmm.py, with Kaldi's programs on the PATH. Each FOLDER comes from
`benchmarks.speech_folders`. The two run at once, on one core each; see docs/recogniser.md.
"""

import argparse
import json
import os
import re
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.processes import Command, run


def _on_core(number: int, *command: object) -> Command:
    return ["taskset", "--cpu-list", sorted(os.sched_getaffinity(0))[number], *command]


def theirs(peer: Path, folder: Path, work: Path) -> list[str]:
    files = (folder / name for name in ("train", "test", "lexicon.txt", "lm.arpa"))
    start = time.time()
    done = run(_on_core(0, sys.executable, peer, *files, work / "kaldi", "--last-only"))
    found = re.search(r"(\d+/\d+) errors at weight 12, (\d+) at .* (\d+) s so far", done.output)
    assert found, done.output
    training = (work / "kaldi" / "unadapted").stat().st_mtime - start  # Its last trained file.
    errors = f"{found[1]} ({found[2]} at the test set's best weight)"
    return ["Kaldi", errors, f"{training:.0f} s", f"{int(found[3]) - training:.0f} s"]


def ours(folder: Path, work: Path, flags: list[str]) -> list[str]:
    command = _on_core(1, Path(sys.executable).with_name("mrhmm"))
    model, cache = work / "model", str(work / "cache")
    given = "--lexicon", folder / "lexicon.txt", "--lm", folder / "lm.arpa", "--family", "best"
    trained, tested = (
        run([*command, *arguments], MRHMM_CACHE=cache)
        for arguments in (
            ("train", folder / "train", *given, *flags, "--out", model),
            ("evaluate", model, folder / "test", "--json"),
        )
    )
    score, chose = json.loads(tested.output), re.search("best chose (.*)", trained.output)
    errors = f"{score['errors']}/{score['total']}"
    name = f"`{chose[1] if chose else ' '.join(flags)}`"
    return [name, errors, f"{trained.seconds:.0f} s", f"{tested.seconds:.0f} s"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("peer", type=Path)
    parser.add_argument("folders", type=Path, nargs="+")
    options, flags = parser.parse_known_args()
    print("| Corpus | System | Errors | Training | Decoding |\n| --- | --- | ---: | ---: | ---: |")
    for folder in map(Path.resolve, options.folders):
        with tempfile.TemporaryDirectory() as work, ThreadPoolExecutor() as pool:
            kaldi = pool.submit(theirs, options.peer.resolve(), folder, Path(work))
            for cells in pool.submit(ours, folder, Path(work), flags).result(), kaldi.result():
                print("|", " | ".join([folder.name, *cells]), "|", flush=True)


if __name__ == "__main__":
    main()
