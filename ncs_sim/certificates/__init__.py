"""Lyapunov certificates: from equations to polytopes to rechecked parameter sets."""
