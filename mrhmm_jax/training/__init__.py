"""The host's side of training: checks, progress, checkpoints, streams and devices."""
