"""A pretrained text encoder, fine-tuned with LoRA by clients that each read their own kind of news.

    python examples/lora.py NEWS.csv [--rows N] [--rounds N]

It needs the extra `lora`, and downloads the encoder (90 MB) on first use. NEWS.csv is AG's news
corpus (Gulli; Zhang, Zhao and LeCun), without a header: a class, a title and a text in each row.
The encoder is frozen, so only the adapters and the head are sent.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd
import torch
from peft import LoraConfig, get_peft_model
from torch import nn
from transformers import AutoModel, AutoTokenizer, DataCollatorWithPadding

from fedroot import pytorch, solve
from fedroot.data import partition
from fedroot.strategies import FedAvg

CLIENTS, FRACTION, BATCH_SIZE, TOKENS = 12, 0.25, 16, 32
LR = 0.003

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("news", help="the CSV file, which may be compressed")
parser.add_argument("--model", default="sentence-transformers/all-MiniLM-L6-v2")
parser.add_argument("--rows", type=int, default=600, help="how many rows the clients share")
parser.add_argument("--held-out", type=int, default=1000, help="how many others are scored")
parser.add_argument("--rounds", type=int, default=12)
parser.add_argument("--seed", type=int, default=0)


class Classifier(nn.Module):
    """A linear head on the mean of the tokens' vectors."""

    def __init__(self, encoder, classes):
        super().__init__()
        self.encoder, self.head = encoder, nn.Linear(encoder.config.hidden_size, classes)

    def forward(self, input_ids, attention_mask):
        tokens = self.encoder(input_ids=input_ids, attention_mask=attention_mask).last_hidden_state
        mask = attention_mask.unsqueeze(-1)
        return self.head((tokens * mask).sum(dim=1) / mask.sum(dim=1))


class Task:
    def __init__(self, options):
        news = pd.read_csv(options.news, names=["topic", "title", "text"], keep_default_na=False)
        if len(news) < (wanted := options.rows + options.held_out):
            parser.error(f"{options.news} has {len(news)} rows. Lower --rows or --held-out.")
        news = news.sample(wanted, random_state=options.seed)
        topics, labels = np.unique(news.topic, return_inverse=True)
        tokenizer = AutoTokenizer.from_pretrained(options.model)
        texts = tokenizer(list(news.title + ". " + news.text), truncation=True, max_length=TOKENS)
        rows = [
            {"input_ids": tokens, "labels": label}
            for tokens, label in zip(texts.input_ids, labels.tolist(), strict=True)
        ]
        parts = partition(labels[: options.rows], CLIENTS, "dirichlet:0.5", seed=options.seed)
        self.datasets = [[rows[row] for row in part] for part in parts]
        self.held_out, self.pad = rows[options.rows :], DataCollatorWithPadding(tokenizer)

        torch.manual_seed(options.seed)
        adapters = LoraConfig(r=8, lora_alpha=16, target_modules=["query", "value"])
        encoder = get_peft_model(AutoModel.from_pretrained(options.model), adapters)
        self.module = Classifier(encoder, len(topics)).train()
        self.x0 = pytorch.flatten(self.module)

    def operators(self, lr, **options):
        return pytorch.loss_operators(
            self.module,
            nn.CrossEntropyLoss(),
            self.datasets,
            collate_fn=self.pad,
            optimizer=partial(torch.optim.Adam, lr=lr) if lr else None,
            **options,
        )

    @torch.no_grad()
    def correct(self, result):
        """For each held-out row, whether the trained model gets it right."""
        pytorch.load(self.module, result)
        self.module.eval()
        batches = torch.utils.data.DataLoader(self.held_out, 64, collate_fn=self.pad)
        guesses = [self.module(batch.input_ids, batch.attention_mask) for batch in batches]
        return torch.cat(guesses).argmax(dim=1).numpy() == [row["labels"] for row in self.held_out]


if __name__ == "__main__":
    options = parser.parse_args()
    task = Task(options)
    everything = sum(parameter.numel() for parameter in task.module.parameters())
    print(f"{task.x0.size:,} of {everything:,} parameters are trained and sent")
    strategy = FedAvg(epochs=1, batch_size=BATCH_SIZE, fraction_train=FRACTION, seed=options.seed)
    result = solve(
        task.operators(LR),
        task.x0,
        strategy,
        rounds=options.rounds,
        engine="local",
        score_every=options.rounds,
        progress=True,
    )
    accuracy, sent = task.correct(result).mean(), result.history[-1]["bytes_up"]
    print(f"held-out accuracy {accuracy:.1%}, after the clients sent {sent / 1e6:.1f} MB")
