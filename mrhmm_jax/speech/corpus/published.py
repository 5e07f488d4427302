"""The published corpora that load by name."""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from mrhmm_jax.errors import InputError
from mrhmm_jax.speech.corpus.corpus import Corpus, Split, Utterance
from mrhmm_jax.speech.corpus.download import Archive, fetch, local_folder
from mrhmm_jax.speech.corpus.kana import phones_of
from mrhmm_jax.speech.corpus.labels import read_labels
from mrhmm_jax.speech.corpus.layouts.librispeech import read_librispeech
from mrhmm_jax.speech.corpus.layouts.tree import Tree
from mrhmm_jax.speech.corpus.letters import LetterLexicon, syllables
from mrhmm_jax.speech.corpus.lexicon import Lexicon, read_lexicon
from mrhmm_jax.speech.corpus.prose import prose_words
from mrhmm_jax.speech.corpus.text import line_error, quoted, read_lines, split_words
from mrhmm_jax.speech.frontend.sources import AudioFile

FSDD = Archive(
    "fsdd",
    "https://github.com/Jakobovski/free-spoken-digit-dataset/archive/"
    "26eb9aaf76e81b692f806f9140c2d2777410d7a1.zip",
    ("recordings/*.wav",),
    "04e1baae96c6a26e39c623f2b01d0182ddae627ba0ac02a3cdc17ba2af99fd9b",
)
AN4 = Archive(
    "an4",
    "https://github.com/cmusphinx/an4/archive/b567d132f43304e70a2b2eca6077f22255311812.zip",
    (
        *("etc/an4.dic", "etc/an4.lm", "etc/an4_train.fileids", "etc/an4_test.fileids"),
        *("etc/an4_train.transcription", "etc/an4_test.transcription", "wav/*.wav"),
    ),
    "4c4c7bb84898f25ab10b490b606e5826f832d09a960a21d8069d38b3bf82d131",
)
COMMAND_WORDS = {
    "down": ["D AW N"],
    "go": ["G OW"],
    "left": ["L EH F T"],
    "no": ["N OW"],
    "off": ["AO F"],
    "on": ["AA N"],
    "right": ["R AY T"],
    "stop": ["S T AA P"],
    "up": ["AH P"],
    "yes": ["Y EH S"],
}
COMMANDS = Archive(
    "commands",
    "https://storage.googleapis.com/download.tensorflow.org/data/"
    "speech_commands_test_set_v0.02.tar.gz",
    tuple(f"{word}/*.wav" for word in COMMAND_WORDS),
    "cc2a00c1147c2254e9be3fa0f779d8c17421dc349b86366567a8edfa9acd51df",
)
JAPANESE = Archive(
    "japanese",
    "https://github.com/tofugu/japanese-vocabulary-pronunciation-audio/archive/"
    "9725e0e7d628ab616e8b14e126d3daa33eba8d36.zip",
    ("lib/mp3/*.mp3",),
    "b8d358d58da728ff8aa17b7d5a0d10581d6afd2a0ab249bdb48cb6a8a9932643",
)
_OTHER_JAPANESE_VOICES = "Kenichi", "Hanako"  # As the files are tagged.
PANSORI = Archive(
    "pansori",
    "https://github.com/yc9701/pansori-tedxkr-corpus/archive/"
    "b24c3933cb44192e8f1e0ca76ccfe01526e5d09c.zip",
    ("data/*.flac", "data/*.trans.txt"),
    "95234c9ef224dfc8a4f1a30a4cb5ad236d354852934755c9a68c739ce2d30518",
    terms="its licence is CC BY-NC-ND 4.0: no commercial use, and no sharing of changed copies",
)
_PANSORI_TRAINING_SPEAKERS = 10
FESTVOX_RU_FOLDER = Path("/usr/share/festival/voices/russian/msu_ru_nsh_clunits")

DIGITS = {
    "zero": ["Z IH R OW", "Z IY R OW"],
    "one": ["W AH N"],
    "two": ["T UW"],
    "three": ["TH R IY"],
    "four": ["F AO R"],
    "five": ["F AY V"],
    "six": ["S IH K S"],
    "seven": ["S EH V AH N"],
    "eight": ["EY T"],
    "nine": ["N AY N"],
}


def load_fsdd() -> Corpus:
    folder = fetch(FSDD) / "recordings"
    utterances = []
    for file in sorted(folder.glob("[!.]*.wav")):
        name = re.fullmatch(r"([0-9])_(.+)_([0-9]+)", file.stem)
        if not name:
            raise InputError(f"{file}: FSDD's files are named digit_speaker_take.wav")
        word = list(DIGITS)[int(name[1])]
        split: Split = "test" if int(name[3]) < 5 else "train"
        utterances.append(Utterance(file.stem, AudioFile(file), (word,), name[2], split))
    if not utterances:
        raise InputError(f"{folder}: holds no recordings")
    return Corpus("fsdd", tuple(utterances), Lexicon(DIGITS))


def load_an4() -> Corpus:
    folder = fetch(AN4)
    utterances = (*_an4_part(folder, "train"), *_an4_part(folder, "test"))
    lexicon = read_lexicon(folder / "etc/an4.dic")
    return Corpus("an4", utterances, lexicon, folder / "etc/an4.lm", use_lexicon=True)


def load_commands() -> Corpus:
    """The ten words of the test set of Speech Commands. It has no split of its own."""
    folder = fetch(COMMANDS)
    utterances = [
        Utterance(f"{word}/{file.stem}", AudioFile(file), (word,), file.stem.partition("_")[0])
        for word in COMMAND_WORDS
        for file in sorted(folder.glob(f"{word}/[!.]*.wav"))
    ]
    if not utterances:
        raise InputError(f"{folder}: holds no recordings")
    return Corpus("commands", tuple(utterances), Lexicon(COMMAND_WORDS))


def load_japanese(speaker: str = "woman") -> Corpus:
    """One recording of each pronunciation by the woman, or by the man.

    In the order of their phones, they train and test by turns, so no test word is trained on.
    """
    folder, first = fetch(JAPANESE) / "lib" / "mp3", dict[tuple[str, ...], tuple[str, Path]]()
    files = {unicodedata.normalize("NFC", file.stem): file for file in folder.glob("[!.]*.mp3")}
    for name, file in sorted(files.items()):
        if not (kana := re.fullmatch(".*【(.+)】", name)):
            raise InputError(f"{file}: this corpus's files are named WORD【kana】.mp3")
        if (phones := phones_of(kana[1])) not in first and _japanese_speaker(file) == speaker:
            first[phones] = kana[1], file
    if not first:
        raise InputError(f"{folder}: holds no recordings")
    utterances = tuple(
        Utterance(word, AudioFile(file), (word,), speaker, "test" if number % 2 else "train")
        for number, (_, (word, file)) in enumerate(sorted(first.items()))
    )
    lexicon = Lexicon({word: [" ".join(phones)] for phones, (word, _) in first.items()})
    return Corpus("japanese" + "-man" * (speaker == "man"), utterances, lexicon, use_lexicon=True)


def _japanese_speaker(file: Path) -> str | None:
    """By pitch, the stereo files are one woman's, and all but a few of the others one man's."""
    import soundfile

    try:
        with file.open("rb") as stream, soundfile.SoundFile(stream) as sound:
            if sound.channels == 2:
                return "woman"
            return None if sound.artist in _OTHER_JAPANESE_VOICES else "man"
    except soundfile.LibsndfileError as error:
        raise InputError(f"{file}: cannot be read as audio: {error.error_string}") from error


def load_pansori() -> Corpus:
    """Korean lectures. The words are syllables, spelt by jamo, and the first ten speakers train."""
    folder = fetch(PANSORI) / "data"
    spoken = read_librispeech(
        Tree(folder), lambda text: tuple(each for w in prose_words(text) for each in syllables(w))
    )
    training = sorted({each.speaker for each in spoken})[:_PANSORI_TRAINING_SPEAKERS]
    utterances = [replace(e, split="train" if e.speaker in training else "test") for e in spoken]
    lexicon = LetterLexicon(word for each in utterances for word in each.words)
    return Corpus("pansori", tuple(utterances), lexicon, use_lexicon=True)


def load_festvox_ru() -> Corpus:
    """Its words are its phones, less the pauses. Every fifth sentence is a test sentence."""
    folder = local_folder("festvox-ru") or local_folder(FESTVOX_RU_FOLDER.name) or FESTVOX_RU_FOLDER
    utterances = []
    for index, file in enumerate(sorted(folder.glob("lab/[!.]*.lab"))):
        phones = read_labels(file)
        words = tuple(phone.name for phone in phones if phone.name != "pau")
        audio = AudioFile(folder / "wav" / f"{file.stem}.wav")
        split: Split = "test" if index % 5 == 4 else "train"
        utterances.append(Utterance(file.stem, audio, words, "nsh", split, phones))
    if not utterances:
        raise InputError(
            f"festvox-ru: no labels in {folder}; install Debian's package festvox-ru, "
            "or put its lab and wav folders in $MRHMM_DATA/festvox-ru"
        )
    names = sorted({word for utterance in utterances for word in utterance.words})
    lexicon = Lexicon({name: [name] for name in names})
    return Corpus("festvox-ru", tuple(utterances), lexicon, use_lexicon=True)


def _an4_part(folder: Path, split: Split) -> Iterator[Utterance]:
    listed = (line.strip() for _, line in read_lines(folder / f"etc/an4_{split}.fileids"))
    files = {Path(name).name: folder / "wav" / f"{name}.wav" for name in listed if name}
    path = folder / f"etc/an4_{split}.transcription"
    for number, line in read_lines(path):
        if fields := [word for word in split_words(line) if word not in ("<s>", "</s>")]:
            id = fields.pop().strip("()")
            if id not in files:
                raise line_error(path, number, f"{quoted(id)} is not in an4_{split}.fileids")
            file = files.pop(id)
            yield Utterance(id, AudioFile(file), tuple(fields), file.parent.name, split)
    if files:
        raise InputError(f"{path}: has no transcript for {quoted(next(iter(files)))}")
