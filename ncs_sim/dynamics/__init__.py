"""Equations, plants, controllers, signals and integrators. Knows nothing of packets."""
