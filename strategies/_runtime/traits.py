"""What the clients' operators offer."""

from dataclasses import dataclass

from fedroot._schema import stored
from fedroot._wire import TraitCounts


@stored(
    "traits",
    "clients resolvent jacobian objective buffers symmetric monotone nonmonotone set_valued rows "
    "dtype kinks outputs bias",
)
@dataclass(frozen=True, kw_only=True)
class Traits:
    """What the clients' operators offer. A flag holds if it does for all, unless noted."""

    clients: int
    resolvent: bool  # They have their own.
    jacobian: bool
    objective: bool
    buffers: bool
    symmetric: bool  # They are gradients.
    monotone: bool
    nonmonotone: bool  # Some operator is known not to be monotone.
    set_valued: bool  # Some operator is.
    rows: int  # In all; 0 without minibatches.
    dtype: str  # Of the arrays on the wire.
    kinks: bool = False  # They have kinks or sharp corners that a barrier can round.
    # If all are linear models of one shape: the scores of a row, and whether each has a bias.
    outputs: int = 0
    bias: bool = False


def traits_from(counts: TraitCounts, clients: int) -> Traits:
    """The traits of a federation, from how many of its operators have each."""
    shared = ("resolvent", "jacobian", "objective", "buffers", "symmetric", "monotone")
    alike = clients * counts.squared_outputs == counts.outputs**2 and counts.bias in (0, clients)
    return Traits(
        clients=clients,
        **{name: getattr(counts, name) == clients for name in shared},
        nonmonotone=counts.nonmonotone > 0,
        set_valued=counts.set_valued > 0,
        kinks=counts.kinks == clients,
        outputs=int(counts.outputs) // clients if alike else 0,
        bias=counts.bias == clients,
        rows=int(counts.rows),
        dtype=max(name for name, count in counts.dtypes.items() if count),  # "float64" sorts last.
    )
