"""Clock-dependent certificates: quadratic forms that vary with the time since a sample."""
