"""Proofs on the exact sampled loop, z⁺ = Φ·z. docs/sampled.md derives them."""
