"""Write utterances in each layout, as its own tools would."""

import gzip
import json
from itertools import groupby

import numpy as np
import soundfile
from praatio import textgrid


def sound(path, utterance, format=None):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, pcm(utterance), utterance.audio.sample_rate, "PCM_16", format=format)
    return path


def pcm(utterance):
    return np.round(utterance.audio.samples * 32767).astype(np.int16)


def lines(path, rows):
    path.parent.mkdir(parents=True, exist_ok=True)
    data = "".join(f"{row}\n" for row in rows).encode()
    path.write_bytes(gzip.compress(data) if path.suffix == ".gz" else data)


def grid(path, tiers, duration):
    made = textgrid.Textgrid(0, duration)
    for name, intervals in tiers.items():
        made.addTier(textgrid.IntervalTier(name, intervals, 0, duration))
    made.save(str(path), "long_textgrid", includeBlankSpaces=True)


def _text(utterance):
    return " ".join(utterance.words)


def _grouped(utterances, name):
    ordered = sorted(utterances, key=lambda each: getattr(each, name))
    return {key: list(own) for key, own in groupby(ordered, lambda each: getattr(each, name))}


def _joined(path, utterances):
    """One recording of them all, and each one's start and end in it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    rate = utterances[0].audio.sample_rate
    soundfile.write(path, np.concatenate(list(map(pcm, utterances))), rate)
    edges = (np.cumsum([0, *(len(each.audio.samples) for each in utterances)]) / rate).tolist()
    return list(zip(utterances, edges, edges[1:], strict=False))


def manifest(root, utterances):
    rows = [
        f"{sound(root / f'{e.id}.wav', e).name},{_text(e)},{e.speaker},{e.split}"
        for e in utterances
    ]
    lines(root / "all.csv", ["audio,text,speaker,split", *rows])


def kaldi(root, utterances):
    for split, own in _grouped(utterances, "split").items():
        lines(root / split / "wav.scp", (f"{e.id} {sound(root / f'{e.id}.wav', e)}" for e in own))
        lines(root / split / "text", (f"{e.id} {_text(e)}" for e in own))
        lines(root / split / "utt2spk", (f"{e.id} {e.speaker}" for e in own))


def librispeech(root, utterances):
    for speaker, own in _grouped(utterances, "speaker").items():
        folder = root / f"{own[0].split}-clean" / speaker / "198"
        files = [sound(folder / f"{speaker}-198-{n:04d}.flac", e) for n, e in enumerate(own)]
        rows = (f"{file.stem} {_text(e)}" for file, e in zip(files, own, strict=True))
        lines(folder / f"{speaker}-198.trans.txt", rows)


def timit(root, utterances):
    for number, each in enumerate(utterances):
        stem = root / each.split.upper() / "DR1" / each.speaker / f"SX{number:02d}"
        sound(stem.with_suffix(".WAV"), each, "NIST")
        rate = each.audio.sample_rate
        lines(stem.with_suffix(".TXT"), [f"0 {len(each.audio.samples)} {_text(each)}."])
        rows = (f"{round(p.start * rate)} {round(p.end * rate)} {p.name}" for p in each.phones)
        lines(stem.with_suffix(".PHN"), rows)


def montreal(root, utterances):
    for number, each in enumerate(utterances):
        file = sound(root / each.split / each.speaker / f"{each.id}.wav", each)
        lines(file.with_suffix((".lab", ".txt")[number % 2]), [_text(each)])


def textgrids(root, utterances):
    for split, own in _grouped(utterances, "split").items():
        placed, tiers = _joined(root / split / "talk.wav", own), {}
        for each, start, end in placed:
            tiers.setdefault(each.speaker, []).append((start, end, _text(each)))
        grid(root / split / "talk.TextGrid", tiers, placed[-1][2])


def common_voice(root, utterances):
    def table(name, own):
        rows = (f'{e.speaker}\t{e.id}.wav\t"{_text(e)}!\t2' for e in own)
        lines(root / f"{name}.tsv", ["client_id\tpath\tsentence\tup_votes", *rows])

    for each in utterances:
        sound(root / "clips" / f"{each.id}.wav", each)
    for name, own in {**_grouped(utterances, "split"), "validated": utterances, "dev": []}.items():
        table(name, own)


def speech_commands(root, utterances):
    names = {e: f"{_text(e)}/{e.speaker}_nohash_{n}.wav" for n, e in enumerate(utterances)}
    for each, name in names.items():
        sound(root / name, each)
    lines(root / "testing_list.txt", (name for e, name in names.items() if e.split == "test"))


def nemo(root, utterances):
    for split, own in _grouped(utterances, "split").items():
        rows = (
            {"audio_filepath": f"wav/{split}.wav", "offset": start, "duration": end - start}
            | {"text": _text(each), "speaker": each.speaker}
            for each, start, end in _joined(root / "wav" / f"{split}.wav", own)
        )
        lines(root / f"{split}_manifest.json", map(json.dumps, rows))


def _lhotse(root, split, own):
    placed = _joined(root / f"{split}.flac", own)
    source = {"type": "file", "channels": [0], "source": str(root / f"{split}.flac")}
    supervisions = [
        {"id": each.id, "recording_id": split, "start": start, "duration": end - start}
        | {"channel": 0, "text": _text(each), "speaker": each.speaker}
        for each, start, end in placed
    ]
    return {"id": split, "sources": [source], "duration": placed[-1][2]}, supervisions


def lhotse(root, utterances):
    for split, own in _grouped(utterances, "split").items():
        recording, supervisions = _lhotse(root, split, own)
        lines(root / f"toy_recordings_{split}.jsonl.gz", [json.dumps(recording)])
        lines(root / f"toy_supervisions_{split}.jsonl.gz", map(json.dumps, supervisions))


def lhotse_cuts(root, utterances):
    for split, own in _grouped(utterances, "split").items():
        recording, supervisions = _lhotse(root, split, own)
        cuts = (
            {"id": f"{each['id']}-0", "start": each["start"], "duration": each["duration"]}
            | {"supervisions": [each | {"start": 0}], "recording": recording, "type": "MonoCut"}
            for each in supervisions
        )
        lines(root / "manifests" / f"cuts_{split}.jsonl", map(json.dumps, cuts))
