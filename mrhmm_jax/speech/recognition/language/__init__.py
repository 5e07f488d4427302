"""Back-off n-gram language models: scoring, ARPA files and estimation."""
