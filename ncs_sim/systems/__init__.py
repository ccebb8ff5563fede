"""Plants, controllers and signals."""
