"""One script for each paper's tables and figures. Run them as `python -m experiments.NAME`."""

from mrhmm_jax.cli.main import cache_compilations

cache_compilations()
