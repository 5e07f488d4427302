"""All that knows about sound or words."""
