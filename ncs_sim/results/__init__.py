"""Records, metrics, the guarantee audit and storage."""
