"""Every family of proofs, by the name that its stored form carries."""

from ncs_sim.certificates.family import Family
from ncs_sim.certificates.hybrid.family import FAMILY as HYBRID

FAMILIES: dict[str, Family] = {family.name: family for family in (HYBRID,)}
