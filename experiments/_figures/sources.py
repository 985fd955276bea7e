"""The real data sets of figures 5 and 6, and what stands in for them without a download."""

from fedroot.data import DataSpec, Shard, load
from fedroot.data import at_hand as is_at_hand

STAND_IN = "breast-cancer"


def at_hand(*names: str) -> bool:
    """Whether these sets can all be read without a download."""
    return all(is_at_hand(name) for name in names)


def stand_in_note(*names: str) -> str:
    return (
        f"scikit-learn's {STAND_IN} stands in for {' and '.join(names)}, which only the full "
        "size downloads."
    )


def unit_rows(name: str, clients: int, partition: str = "iid", seed: int = 0) -> list[Shard]:
    """All training rows, each scaled to length 1, dealt out to the clients."""
    spec = DataSpec(
        name, clients=clients, partition=partition, scale="unit-rows", test_fraction=0.0, seed=seed
    )
    return list(load(spec).shards)
