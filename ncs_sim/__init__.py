"""Discrete-event co-simulation of networked control."""
