"""The commands and their flags."""

import argparse
from pathlib import Path

from mrhmm_jax.cli.flags import add_front_end, add_settings, comma_list
from mrhmm_jax.speech.corpus.layouts import LAYOUTS
from mrhmm_jax.speech.recipes.families import FAMILIES

_CORPUS = (
    "synthetic, synthetic-connected, fsdd, an4, festvox-ru, commands, japanese, japanese-man, "
    "pansori, or the path of a manifest or folder in any of the layouts of --layout"
)
_FAMILIES = "families (join them with + to compose):\n" + "\n".join(
    [
        *(f"  {name:16} {family.help}" for name, family in FAMILIES.items()),
        f"  {'FILE.py:NAME':16} a Family of your own",
    ]
)


# What most users need. `--help-all` shows the rest.
_USUAL = """help families family split folds out lexicon lm set grid restarts model thorough
json boundaries score one_speaker format per tracks outputs states mixtures aux from_boundaries
language_weight quiet shift deltas"""


class _HelpAll(argparse.Action):
    """`const` holds the help of each flag that `--help` hides."""

    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        for action, help in self.const.items():
            action.help = help
        parser.print_help()
        parser.exit()


def _hide_rare_flags(parser: argparse.ArgumentParser) -> None:
    rare = {e: e.help for e in parser._actions if e.option_strings and e.dest not in _USUAL.split()}
    for action in rare:
        action.help = argparse.SUPPRESS
    help = f"show {len(rare)} more flags"
    parser.add_argument("--help-all", action=_HelpAll, nargs=0, const=rare, help=help)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="mrhmm", description="Train, compare and run speech recognisers built on mrhmm-jax."
    )
    parser.add_argument("--version", action="store_true", help="print the version")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def command(name: str, help: str, epilog: str | None = None) -> argparse.ArgumentParser:
        made = commands.add_parser(
            name,
            help=help,
            description=help,
            epilog=epilog,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        made.add_argument("--quiet", action="store_true", help="show no progress")
        return made

    compare = command("compare", "train and test model families side by side", _FAMILIES)
    compare.add_argument("corpus", nargs="?", default="synthetic", help=_CORPUS)
    compare.add_argument(
        "--families", type=comma_list, default=("hmm", "appended", "mr"), metavar="A,B",
        help="the first is the baseline (hmm,appended,mr)",
    )  # fmt: skip
    compare.add_argument(
        "--split", choices=("official", "speakers", "within"),
        help="the corpus's own, folds of speakers, or each alone (the first that it allows)",
    )  # fmt: skip
    compare.add_argument("--folds", type=int, metavar="N", help="of the cross-validation")
    compare.add_argument(
        "--takes", type=int, metavar="N", help="of a word by a speaker to train on"
    )
    compare.add_argument(
        "--out", type=Path, default=Path("mrhmm-results"), metavar="DIR", help="(mrhmm-results)"
    )

    train = command("train", "train a recogniser and write it to one file", _FAMILIES)
    train.add_argument("corpus", help=_CORPUS)
    train.add_argument("--out", type=Path, required=True, metavar="MODEL", help="the file to write")

    sweep = command("sweep", "rank a grid of settings on held-out training speakers", _FAMILIES)
    sweep.add_argument("corpus", help=_CORPUS)
    sweep.add_argument(
        "--grid", action="append", default=[], metavar="NAME=A,B",
        help="a setting and its values; repeat for more",
    )  # fmt: skip
    sweep.add_argument("--folds", type=int, default=3, metavar="N", help="(3)")
    sweep.add_argument("--restarts", type=int, default=1, metavar="N", help="seeds to try (1)")
    sweep.add_argument(
        "--out", type=Path, default=Path("mrhmm-sweep"), metavar="DIR", help="(mrhmm-sweep)"
    )

    check = command("check", "list what would go wrong with a corpus, without training", _FAMILIES)
    check.add_argument("corpus", help=_CORPUS)
    check.add_argument(
        "--model", type=Path, help="check for use with this recogniser, not for training"
    )
    check.add_argument(
        "--thorough", action="store_true", help="decode all the audio, however much there is"
    )

    for training in train, sweep, check:
        training.add_argument("--family", default="hmm", metavar="NAME", help="(hmm)")
    for training in compare, train, sweep, check:
        training.add_argument(
            "--lexicon", metavar="FILE", help="train phone models; or letters, to spell each word"
        )
        training.add_argument(
            "--set", action="append", default=[], metavar="NAME=VALUE",
            help="a setting of a family of your own; repeat for more",
        )  # fmt: skip
        training.add_argument(
            "--lm",
            metavar="FILE",
            help="an ARPA file; or unigram, bigram or trigram to estimate one",
        )
        add_settings(training)
        add_front_end(training)

    evaluate = command("evaluate", "count a recogniser's errors on a corpus's test utterances")
    decode = command("decode", "print the words of recordings")
    align = command("align", "find the times of a corpus's words and phones")
    for using in evaluate, decode, align:
        using.add_argument("model", type=Path)
        using.add_argument("--lexicon", metavar="FILE", help="in place of the model's")
        using.add_argument(
            "--family", metavar="FILE.py:NAME", help="the code, if it is a family of your own"
        )
    for using in evaluate, decode:
        using.add_argument("--lm", type=Path, metavar="FILE", help="in place of the model's")
        add_settings(using, "language_weight", "insertion_penalty", "beam", "max_active", "nbest")
    evaluate.add_argument("corpus", help=_CORPUS)
    evaluate.add_argument("--json", action="store_true", help="print the counts as JSON")
    evaluate.add_argument("--out", type=Path, metavar="DIR", help="write ref.trn and hyp.trn")
    evaluate.add_argument("--rate", choices=("hyp", "oracle"), help="source of the aligned rate")
    evaluate.add_argument(
        "--boundaries", action="store_true", help="align, and compare with the timed labels"
    )
    add_settings(evaluate, "score", "refine")
    add_settings(align, "refine")
    decode.add_argument("audio", type=Path, nargs="+", help="or the features that the model reads")
    decode.add_argument("--one-speaker", action="store_true", help="normalise and adapt as one")
    align.add_argument("corpus", help=_CORPUS)
    align.add_argument("--out", type=Path, required=True, metavar="DIR", help="where to write")
    align.add_argument(
        "--format", choices=("textgrid", "ctm", "both"), default="both", help="(both)"
    )
    align.add_argument(
        "--per", choices=("utterance", "recording"), default="utterance",
        help="what each TextGrid covers, and what CTM names and counts time from (utterance)",
    )  # fmt: skip
    for reading in compare, train, sweep, check, evaluate, align:
        reading.add_argument(
            "--layout", choices=tuple(LAYOUTS), help="by default, told from the corpus's files"
        )

    features = command("features", "print a recording's tracks as CSV")
    features.add_argument("audio", type=Path)
    features.add_argument(
        "--tracks", type=comma_list, metavar="A,B",
        default=("f0", "log-f0", "delta-log-f0", "low-band", "enrate", "mrate", "cepstra"),
        help="(f0,log-f0,delta-log-f0,low-band,enrate,mrate,cepstra)",
    )  # fmt: skip
    add_front_end(features)
    for each in commands.choices.values():
        _hide_rare_flags(each)
    return parser
