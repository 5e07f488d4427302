"""The one way in which the package compiles a kernel."""

import equinox as eqx

compiled = eqx.filter_jit
