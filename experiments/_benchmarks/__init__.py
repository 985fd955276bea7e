"""Speed and scale, each as a ratio to a peer that is measured in the same run."""

from collections.abc import Callable, Iterator

from fedroot.experiments._benchmarks import coordinate, deployed, fitting, network, rounds
from fedroot.experiments._benchmarks.harness import Finding, Settings

CASES: dict[str, Callable[[Settings], Iterator[Finding]]] = {
    "overhead": rounds.overhead,
    "bare-loop": fitting.bare_loop,
    "pooled": fitting.pooled,
    "network": network.network,
    "parallel": rounds.parallel,
    "many-clients": rounds.many_clients,
    "long-run": rounds.long_run,
    "sparse": fitting.sparse,
    "coordinate": coordinate.coordinate,
    "deployed": deployed.deployed,
}
