"""Proofs on the exact sampled loop, z⁺ = Φ·z. docs/sampled.md derives them.

The modules write `scipy.linalg.expm` in full, since SciPy then loads that part on first use. A run
that needs none of these proofs starts a tenth of a second sooner.
"""
