"""Speed and scale, each as a ratio to a peer that is measured in the same run."""

from collections.abc import Callable, Iterator

from fedroot.experiments._benchmarks import (
    coordinate,
    deployed,
    fitting,
    large_network,
    network,
    reading,
    rounds,
    scale,
)
from fedroot.experiments._benchmarks.harness import Finding, Settings

CASES: dict[str, Callable[[Settings], Iterator[Finding]]] = {
    "overhead": rounds.overhead,
    "small-clients": rounds.small_clients,
    "bare-loop": fitting.bare_loop,
    "pooled": fitting.pooled,
    "network": network.network,
    "large-network": large_network.large_network,
    "parallel": rounds.parallel,
    "many-clients": scale.many_clients,
    "large-data": scale.large_data,
    "large-folder": scale.large_folder,
    "million": scale.million,
    "long-run": rounds.long_run,
    "sparse": fitting.sparse,
    "reading": reading.reading,
    "coordinate": coordinate.coordinate,
    "deployed": deployed.deployed,
}
# These take minutes each, and run only when they are named.
LONG_CASES = ("large-folder", "million")
