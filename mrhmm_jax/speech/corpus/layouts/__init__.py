"""The ways in which a corpus is laid out on disk: a reader for each, and `detect` to choose."""

LAYOUTS = {
    "manifest": "CSV manifest",
    "kaldi": "Kaldi data folder",
    "word-folders": "a folder for each word",
    "speech-commands": "Speech Commands",
    "librispeech": "LibriSpeech",
    "timit": "TIMIT",
    "beside": "transcripts beside the audio",
    "common-voice": "Common Voice",
    "nemo": "NeMo manifest",
    "lhotse": "Lhotse manifest",
}
