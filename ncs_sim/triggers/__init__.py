"""When to sample, one family a file."""
