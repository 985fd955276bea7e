"""A deployed run's scores, which are sums over the sites, and its model on the way to them."""

import json
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fedroot import _models
from fedroot._types import Array
from fedroot._wire import MODEL_FILES, Deliver, Evaluation, RankHeldOut, Score
from fedroot.server._deploy.questions import SitePanel

_HELD_OUT = "test_"


def _metrics(sums: Mapping[str, float], prefix: str) -> dict[str, float]:
    own = {k.removeprefix(prefix): v for k, v in sums.items() if k.startswith(prefix)}
    return _models.metrics_of(own)


def metric_columns(total: Evaluation) -> dict[str, float]:
    """The history's metrics on the training rows, and as `test_…` on the held-out ones."""
    return {
        prefix + name: value
        for prefix in ("", _HELD_OUT)
        for name, value in _metrics(total.metric or {}, prefix).items()
    }


def held_out(panel: SitePanel, x: Array, binary: bool) -> dict[str, Any] | None:
    """The scores on the held-out rows: over all, and for each site unless they are masked."""
    total: Counter[str] = Counter()
    clients = {}
    for names, scores in panel.parts(Score(x=x.ravel())):
        total.update(scores.metric)
        if (rows := round(scores.metric[f"{_HELD_OUT}rows"])) and not panel.masked:
            clients[names[0]] = {"rows": rows} | _metrics(scores.metric, _HELD_OUT)
    if not (overall := _metrics(total, _HELD_OUT)):
        return None
    rows = round(total[f"{_HELD_OUT}rows"])
    if binary:
        counts = panel.total(RankHeldOut(x=x.ravel(), bins=_models.AUC_BINS)).counts
        # A site whose rules forbid these counts sends none, and the others' would mislead.
        if round(counts.sum()) == rows and (auc := _models.auc_of(counts)) is not None:
            overall["auc"] = auc
    return {"rows": rows, "overall": overall, "clients": clients}


def deliver_model(panel: SitePanel, folder: Path) -> list[str]:
    """Send the sites the run's model, and nothing of each other. Returns those that missed it."""
    files = {name: (folder / name).read_bytes() for name in MODEL_FILES if (folder / name).exists()}
    for name, kept in ("run.json", _of_record), ("preparation.json", _of_preparation):
        if name in files:
            files[name] = json.dumps(kept(json.loads(files[name])), indent=2).encode()
    return panel.offer(Deliver(files=files))


def _of_record(record: dict[str, Any]) -> dict[str, Any]:
    kept = ("format", "status", "versions", "model", "classes", "unknowns")
    return {key: value for key, value in record.items() if key in kept}


def _of_preparation(preparation: dict[str, Any]) -> dict[str, Any]:
    return preparation | {"rows": {"": sum(preparation["rows"].values())}}
