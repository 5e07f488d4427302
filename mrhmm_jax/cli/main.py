"""The `mrhmm` command. Each subcommand's module is imported only when it runs."""

import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence

from mrhmm_jax.cli.parser import build_parser
from mrhmm_jax.errors import DataWarning, InputError
from mrhmm_jax.files import cache_folder

_MODULES = {
    "check": "checking",
    "features": "features",
    "compare": "studies",
    "train": "studies",
    "sweep": "studies",
}
_INTERRUPTED, _BROKEN_PIPE = 130, 141


def cache_compilations() -> None:
    """Switch on JAX's persistent cache, unless the user has set it up. Call before JAX loads."""
    folder = cache_folder("compiled")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return
    if os.access(folder, os.W_OK):
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder))
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def main(arguments: Sequence[str] | None = None) -> int:
    parser = build_parser()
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
    try:
        cache_compilations()
        module = importlib.import_module(f"mrhmm_jax.cli.{_MODULES.get(options.command, 'models')}")
        with warnings.catch_warnings(), console.showing_log():
            warnings.simplefilter("always", DataWarning)
            warnings.showwarning = console.warn
            status: int = getattr(module, options.command)(options, console)
        sys.stdout.flush()
        return status
    except InputError as error:
        return console.fail([error])
    except MemoryError:
        return console.fail(["out of memory; use fewer states, mixtures or recordings"])
    except KeyboardInterrupt:
        console.say("mrhmm: interrupted")
        return _INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
