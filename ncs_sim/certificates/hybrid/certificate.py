"""Superseded by certificates.certificate."""

from ncs_sim.certificates.certificate import Certificate, Outcome

__all__ = ["Certificate", "Outcome"]
