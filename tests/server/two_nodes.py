"""Run by two_nodes.sh: a folder of client files on a cluster, whose second node is killed."""

import os
import signal
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import ray

from fedroot import Clients
from fedroot.data import DataSpec
from fedroot.server import Job, RunOptions, Workload, start_engine
from fedroot.server._jobs import workload


def main(second_node):
    workload._SHIPPED_BYTES = 0  # Let this small folder count as large.
    options = RunOptions(DataSpec("sites"), "acfeddr", rounds=30, fraction=0.5, engine="local")
    here = Job(Workload(options), options).start(Path("local"))

    options = replace(options, engine="ray", ray_address="10.99.0.1:6379")
    task = Workload(options)
    assert isinstance(task.operators, Clients)
    with start_engine(task.operators, options) as engine:
        while len(engine._pool.running) < 2:
            time.sleep(0.1)
            engine._pool.refresh()

        def kill(run):
            if run.round == 12:
                actors = ray._private.state.actors().values()
                assert {a["Address"]["IPAddress"] for a in actors} == {"10.99.0.1", "10.99.0.2"}
                assert len(set(engine._places)) == 2, "both nodes hold states"
                os.kill(second_node, signal.SIGKILL)

        there = Job(task, options, engine, observers=[kill]).start(Path("cluster"))
        assert sorted(node["Alive"] for node in ray.nodes()) == [False, True]
    assert not task.operators._kept, "the driver loaded no client"
    assert np.abs(here.x).max() > 0.1 and there.x.tolist() == here.x.tolist()
    for key in ("residual", "bytes_up", "replies"):
        assert [row[key] for row in there.history] == [row[key] for row in here.history]


if __name__ == "__main__":
    main(int(sys.argv[1]))
