"""LeadNet: one network for any head, which says how sure it is."""

from esi_jax.models.leadnet.network import DipoleLeadNet, LeadNet

__all__ = ["DipoleLeadNet", "LeadNet"]
