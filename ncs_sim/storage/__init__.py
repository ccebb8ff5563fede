"""Folders, manifests, and every stored format."""
