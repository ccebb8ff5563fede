"""Dynamic STC for linear loops, from the exact sampled loop: `method = "tight"`."""
