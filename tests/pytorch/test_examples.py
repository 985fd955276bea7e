"""The examples with a CNN and with LoRA, at tiny sizes."""

import runpy
import sys

import numpy as np
import pytest

from tests.conftest import ROOT

torch = pytest.importorskip("torch")


@pytest.fixture
def example(monkeypatch):
    def run(name, *arguments):
        monkeypatch.setattr("sys.argv", [name, *map(str, arguments)])
        return runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")

    monkeypatch.syspath_prepend(ROOT / "examples")
    yield run
    sys.modules.pop("cnn", None)


def test_the_cnn_is_scored_in_each_round_as_its_result_is(example):
    names = example("cnn", "--rounds", 12)
    task, result = names["task"], names["result"]
    assert result.history[-1]["accuracy"] == task.correct(result).mean() > 0.5


def test_the_comparison_tunes_and_reports_every_strategy(example, capsys):
    example("compare_networks", "cnn", "--rounds", 1, "--rows", 300, "--tries", 2)
    lines = capsys.readouterr().out.splitlines()[:-1]
    assert [line.split()[0] for line in lines] == ["FedAvg", "SCAFFOLD", "AcFedDR", "FedOG"]
    assert all(line.partition("tuned on")[2].count("%") == 2 for line in lines)


@pytest.mark.slow
def test_lora_sends_only_the_adapters_and_the_head(example, tmp_path):
    transformers, _ = pytest.importorskip("transformers"), pytest.importorskip("peft")
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", ".", "today", "sport", "trade"]
    (tmp_path / "vocab.txt").write_text("\n".join(words))
    sizes = {"hidden_size": 32, "intermediate_size": 64, "num_attention_heads": 2}
    config = transformers.BertConfig(vocab_size=len(words), num_hidden_layers=1, **sizes)
    torch.manual_seed(0)
    transformers.BertModel(config).save_pretrained(tmp_path)
    rows = [f"{i % 2},{words[7 + i % 2]},{'today ' * (1 + i % 3)}\n" for i in range(160)]
    (news := tmp_path / "news.csv").write_text("".join(rows))

    names = example(
        "lora", news, "--model", tmp_path, "--rows", 120, "--held-out", 40, "--rounds", 24
    )
    adapters, head = 2 * 2 * 8 * 32, 2 * 33
    assert names["result"].x.size == adapters + head
    sent = np.diff([row["bytes_up"] for row in names["result"].history])
    assert sent.max() < 1.1 * 3 * 4 * (adapters + head)  # Three clients a round, in float32.
    assert names["accuracy"] > 0.8
