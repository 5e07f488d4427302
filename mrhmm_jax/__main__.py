"""`python -m mrhmm_jax` is the `mrhmm` command."""

from mrhmm_jax.cli.main import main

raise SystemExit(main())
