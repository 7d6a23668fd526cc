"""PyG layers that multiply through compressed matrices."""

from cbm_torch import _registrations  # noqa: F401
from cbm_torch.nn import _shortcuts  # noqa: F401
from cbm_torch.nn.gcn_conv import GCNConv

__all__ = ["GCNConv"]
