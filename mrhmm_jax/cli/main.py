"""The `mrhmm` command. Each subcommand's module is imported only when it runs."""

import importlib
import io
import sys
import warnings
from collections.abc import Sequence

from mrhmm_jax.cli.parser import build_parser
from mrhmm_jax.compilation_cache import cache_compilations
from mrhmm_jax.errors import DataWarning, InputError
from mrhmm_jax.files import standard_output

_MODULES = {
    "align": "aligning",
    "boundaries": "aligning",
    "check": "checking",
    "features": "features",
    "compare": "studies",
    "train": "studies",
    "sweep": "studies",
}
_INTERRUPTED, _BROKEN_PIPE = 130, 141


def main(arguments: Sequence[str] | None = None) -> int:
    try:
        return _run(arguments)
    except InputError as error:
        cause = str(error)
    except MemoryError:
        cause = "out of memory; use fewer states, mixtures or recordings"
    except KeyboardInterrupt:
        print("mrhmm: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:
        return _BROKEN_PIPE
    print(f"mrhmm: error: {cause}", file=sys.stderr)
    return 1


def _run(arguments: Sequence[str] | None) -> int:
    parser = build_parser()
    with standard_output():
        options = parser.parse_args(arguments)
        if options.version:
            print("mrhmm-jax", importlib.import_module("importlib.metadata").version("mrhmm-jax"))
            return 0
        if options.command is None:
            parser.print_help()
            return 2
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    from mrhmm_jax.cli.console import Console  # --help need not wait for tqdm.

    console = Console(options.quiet)
    with warnings.catch_warnings(), console.showing_log():
        warnings.simplefilter("always", DataWarning)
        warnings.showwarning = console.warn
        cache_compilations()
        name = "boundaries" if getattr(options, "boundaries", False) else options.command
        module = importlib.import_module(f"mrhmm_jax.cli.{_MODULES.get(name, 'models')}")
        status: int = getattr(module, name)(options, console)
    return status
