"""Flax networks, one a file.

Example:
    >>> head = esi_jax.make_head(n_sources=100)
    >>> sample = esi_jax.draw("erp", head, 2)
    >>> CNN1D(filters=8).init_with_output(jax.random.key(0), sample.sensors, head, False)[0].shape
    (2, 100, 40)
"""

from esi_jax.models.base import Network
from esi_jax.models.cednet import CedNet
from esi_jax.models.cnn1d import CNN1D
from esi_jax.models.deep_meg import DeepMEG
from esi_jax.models.deepsif import DeepSIF
from esi_jax.models.esbn import ESBN
from esi_jax.models.intensity import IntensityNet
from esi_jax.models.leadnet import LeadNet
from esi_jax.models.lstm import BiLSTM
from esi_jax.models.patchnet import PatchNet
from esi_jax.models.sifnet import SIFNet
from esi_jax.models.topo_cnn import TopoCNN

__all__ = [
    "CNN1D",
    "ESBN",
    "BiLSTM",
    "CedNet",
    "DeepMEG",
    "DeepSIF",
    "IntensityNet",
    "LeadNet",
    "Network",
    "PatchNet",
    "SIFNet",
    "TopoCNN",
]
