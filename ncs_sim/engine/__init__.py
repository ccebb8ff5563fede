"""The SimPy processes, and simulate()."""
