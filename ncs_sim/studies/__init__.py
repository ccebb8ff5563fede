"""Many runs: compare, sweep and capacity."""
