"""Federated root finding: solve 0 ∈ (1/n) Σ G_i(x) + T(x) while each G_i stays with its client.

Names and modules that start with an underscore are private and may change in any release.
"""

import os as _os
from typing import TYPE_CHECKING as _TYPE_CHECKING

from fedroot._errors import FedrootError, InputError, OperatorError
from fedroot._lazy import front_door as _front_door

if _TYPE_CHECKING:
    from fedroot.experiments import Comparison, Fit, compare, fit, solve
    from fedroot.server import Clients, Result, simulate

__all__ = [
    "Clients",
    "Comparison",
    "FedrootError",
    "Fit",
    "InputError",
    "OperatorError",
    "Result",
    "compare",
    "fit",
    "simulate",
    "solve",
]
__version__ = "0.2.0"

# Flower and Ray read these when they are imported. fedroot calls no one unasked.
_os.environ.setdefault("FLWR_TELEMETRY_ENABLED", "0")
_os.environ.setdefault("FLWR_DISABLE_UPDATE_CHECK", "1")
_os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")

# In a checkout or an unpacked Flower bundle, the upper layers lie beside this package.
_root = _os.path.dirname(_os.path.dirname(_os.path.abspath(__file__)))
if all(_os.path.exists(_os.path.join(_root, name)) for name in ("pyproject.toml", "strategies")):
    __path__.append(_root)

# The server, and with it Flower, is loaded only when it is asked for.
__getattr__ = _front_door(__name__)
