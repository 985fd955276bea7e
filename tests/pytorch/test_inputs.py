"""The forms that data, modules and their outputs come in."""

import pickle
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from ray import cloudpickle

from fedroot import Clients, InputError, solve
from fedroot.strategies import FedAvg, Scaffold

torch = pytest.importorskip("torch")
from torch import nn  # noqa: E402
from torch.nn.utils.rnn import pack_sequence, pad_sequence  # noqa: E402
from torch.utils import data  # noqa: E402

from fedroot.pytorch import flatten, load, loss_operators  # noqa: E402
from tests.pytorch.test_operators import CE, gradient, rows, seeded  # noqa: E402, F401

pytestmark = pytest.mark.filterwarnings("error:This loss")


def agrees(module, loss, dataset, pooled, atol=1e-6, **options):
    [G] = loss_operators(module, loss, [dataset], chunk_size=7, jacobian=False, **options)
    assert_allclose(G(flatten(module)), gradient(module, pooled), atol=atol)
    return G


def test_rows_as_dicts_and_columns_and_loaders():
    module, (X, y) = nn.Linear(4, 3), rows()
    dicts = [
        {"img": x.tolist(), "label": int(c), "note": "text"} for x, c in zip(X, y, strict=True)
    ]
    longer = data.TensorDataset(torch.cat([0 * X, X]), torch.cat([y, y]))
    for dataset in (
        dicts,
        {"features": X.numpy(), "y": y},
        data.DataLoader(dicts, batch_size=3, shuffle=True),
        data.DataLoader(longer, sampler=data.SubsetRandomSampler(range(20, 40))),
    ):
        agrees(module, CE, dataset, CE(module(X), y))
    columns = {"id": torch.arange(20), "pixels": X, "digit": y}
    agrees(module, CE, columns, CE(module(X), y), inputs="pixels", target="digit")
    agrees(module, CE, {"id": y, "input": X, "label": y}, CE(module(X), y))


class Keywords(nn.Module):
    def __init__(self, wrap):
        super().__init__()
        self.linear, self.wrap = nn.Linear(4, 3), wrap

    def forward(self, values, mask=None, labels=None):
        logits = self.linear(values if mask is None else values * mask)
        return self.wrap(logits=logits, loss=None if labels is None else CE(logits, labels))


@pytest.mark.parametrize("wrap", [dict, SimpleNamespace])
def test_keyword_arguments_and_outputs_with_logits_or_a_loss(wrap):
    module, (X, y), mask = Keywords(wrap), rows(), torch.rand(20, 4) > 0.5
    own = (
        (lambda output, y: output.get("loss")) if wrap is dict else (lambda output, y: output.loss)
    )
    for dataset in {"label": y, "mask": mask, "values": X}, ({"mask": mask, "values": X}, y):
        for loss in CE, lambda logits, y: CE(logits, y), None, own:
            agrees(module, loss, dataset, CE(module.linear(X * mask), y))
    agrees(module, None, (X, mask, y), CE(module.linear(X * mask), y))


class TakesDict(nn.Linear):
    def forward(self, batch):
        output = super().forward(batch["a"] + batch["b"])
        return CE(output, batch["label"]) if "label" in batch else output


def test_a_module_that_takes_the_dict_itself():
    module, (X, y) = TakesDict(4, 3), rows()
    for loss, dataset in (
        (CE, ({"a": X, "b": X}, y)),
        (CE, {"a": X, "b": X, "label": y}),
        (None, {"a": X, "b": X, "label": y}),
    ):
        agrees(module, loss, dataset, CE(module({"a": X, "b": X}), y))


def padded(items):
    tokens, tags = zip(*items, strict=True)
    return pad_sequence(tokens, True), pad_sequence(tags, True, padding_value=-100)


def test_a_collate_fn_that_pads_or_packs():
    lengths = torch.randint(1, 9, (20,)).tolist()
    tokens, tags = ([torch.randint(3, (length,)) for length in lengths] for _ in "xy")
    module, items = nn.Embedding(3, 3), list(zip(tokens, tags, strict=True))
    loss = lambda output, y: CE(output.transpose(1, 2), y)  # noqa: E731
    for dataset, options in (
        (items, {"collate_fn": padded}),
        ((tokens, tags), {"collate_fn": padded}),
        (data.DataLoader(items, batch_size=4, collate_fn=padded), {}),
    ):
        agrees(module, loss, dataset, CE(module(torch.cat(tokens)), torch.cat(tags)), **options)

    def packed(series):
        return pack_sequence(series, enforce_sorted=False), torch.ones(len(series)).long()

    module, series = nn.GRU(2, 3), [torch.randn(length, 2) for length in lengths]
    last = lambda output, y: CE(output[1][0], y)  # noqa: E731
    X, y = packed(series)
    agrees(module, last, series, last(module(X), y), collate_fn=packed)


def test_hugging_face_and_flower_data_sets():
    datasets = pytest.importorskip("datasets")
    partitioner = pytest.importorskip("flwr_datasets.partitioner").IidPartitioner(3)
    image = pytest.importorskip("PIL.Image")
    module, y = nn.Sequential(nn.Conv2d(1, 3, 2), nn.Flatten()), torch.randint(3, (20,))
    pixels = torch.randint(256, (20, 1, 2, 2), dtype=torch.uint8)
    images = [image.fromarray(one[0].numpy()) for one in pixels]
    partitioner.dataset = datasets.Dataset.from_dict({"image": images, "label": y.tolist()})
    values = [G(flatten(module)) for G in loss_operators(module, CE, partitioner)]
    assert_allclose(np.mean(values, 0), gradient(module, CE(module(pixels / 255), y)), atol=1e-6)
    table = datasets.Dataset.from_dict({"x": (pixels / 255).tolist(), "label": y.tolist()})
    for dataset in table, table.with_format("torch"), table.with_format("numpy"):
        agrees(module, CE, dataset, CE(module(pixels / 255), y))
    with pytest.raises(InputError, match="splits train"):
        loss_operators(module, CE, [datasets.DatasetDict(train=table)])


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_language_model_with_lora(dtype):
    transformers, peft = pytest.importorskip("transformers"), pytest.importorskip("peft")
    config = transformers.GPT2Config(vocab_size=11, n_positions=8, n_embd=8, n_layer=1, n_head=2)
    lora = peft.LoraConfig(task_type="CAUSAL_LM", r=2, fan_in_fan_out=True, init_lora_weights=False)
    module = peft.get_peft_model(transformers.GPT2LMHeadModel(config).to(dtype), lora).eval()
    texts = [{"input_ids": torch.randint(11, (2 + row // 3,)), "text": "…"} for row in range(20)]

    def collate(items):
        labels = pad_sequence([item["input_ids"] for item in items], True, padding_value=-100)
        return {"input_ids": labels.clamp(min=0), "attention_mask": labels >= 0, "labels": labels}

    operators = loss_operators(module, None, [texts[:6], texts[6:]], collate_fn=collate)
    mean = np.mean([G(flatten(module)) for G in operators], axis=0)
    expected = gradient(module, module(**collate(texts)).loss)
    error = np.linalg.norm(mean - expected) / np.linalg.norm(expected)
    assert mean.size == 64 and error < (1e-4 if dtype == torch.float32 else 0.05)


class Adapted(nn.Module):
    """A frozen bfloat16 base, a float32 adapter and a bfloat16 head."""

    def __init__(self, width=4):
        super().__init__()
        self.base = nn.Linear(4, width).bfloat16().requires_grad_(False)
        self.adapter, self.head = nn.Linear(4, 4), nn.Linear(4, 3).bfloat16()

    def forward(self, X):
        assert self.base.weight.dtype == torch.bfloat16
        return self.head(self.base(X)[:, :4] + self.adapter(X.float()).bfloat16())


def test_a_half_precision_base_stays_so_and_small_steps_are_not_lost():
    module, (X, y) = Adapted(), rows()
    pooled = CE(module(X.bfloat16()).float(), y)
    expected = torch.autograd.grad(pooled, module.adapter.weight)[0].ravel()
    [G] = loss_operators(module, CE, [(X, y)])
    x = flatten(module)
    assert_allclose(G(x)[:16], expected, atol=1e-6)
    strategy = FedAvg(lr=1e-4, epochs=3, batch_size=20)
    result = solve([G], x, strategy, rounds=1, engine="local")
    assert_allclose(result.x - x, -3e-4 * G(x), atol=2e-6)
    load(module, result)
    assert module.head.weight.dtype == torch.bfloat16


def test_precisions_that_do_not_fit_together_are_raised_to_float32():
    base = nn.Linear(4, 4).bfloat16().requires_grad_(False)
    module, (X, y) = nn.Sequential(base, nn.Linear(4, 3)), rows()
    [G] = loss_operators(module, CE, [(X, y)])
    assert base.weight.dtype == torch.bfloat16
    assert_allclose(G(flatten(module)), gradient(module, CE(module.float()(X), y)), atol=1e-6)


def test_frozen_weights_are_held_once_however_the_clients_are_made():
    module = Adapted(width=20_000)
    operators = [loss_operators(module, CE, [rows()])[0] for _ in range(2)]
    operators += loss_operators(module, CE, [rows(), rows()])
    copies = [G._shared.model.network._copy.module for G in operators]
    assert {copy.base.weight.data_ptr() for copy in copies} == {module.base.weight.data_ptr()}
    assert len(pickle.dumps(operators[2:])) < 1.2 * len(pickle.dumps(module))
    # That is how a worker gets them. A base with other values must stay apart.
    operators += loss_operators(Adapted(width=20_000), CE, [rows()])
    arrived = [pickle.loads(pickle.dumps(G)) for G in operators]
    places = [G._shared.model.network._copy.module.base.weight.data_ptr() for G in arrived]
    assert len(set(places[:-1])) == 1 and places[-1] != places[0]


@pytest.mark.parametrize("weights", [None, range(1, 10)])
def test_clients_that_load_their_data_on_demand_are_pooled_like_a_list(weights):
    def data(client):
        X = np.random.default_rng(client).normal(size=(5 + 3 * client, 4))
        return X, np.arange(len(X)) % (1 + client % 3)

    module, loss = nn.Linear(4, 3), nn.CrossEntropyLoss(weight=torch.tensor([1.0, 9.0, 3.0]))
    lazy = loss_operators(module, loss, Clients(9, data, cache_mb=0), weights=weights)
    listed = loss_operators(module, loss, [data(client) for client in range(9)], weights=weights)
    assert isinstance(lazy, Clients)
    first, second = (
        solve(operators, flatten(module), Scaffold(lr=0.1), rounds=3, engine="local").x
        for operators in (cloudpickle.loads(cloudpickle.dumps(lazy)), listed)
    )
    assert np.array_equal(first, second) and not np.allclose(first, flatten(module))


def test_a_client_whose_data_changes_between_loads_is_refused():
    sizes = iter([5, 6])
    operators = loss_operators(nn.Linear(4, 3), CE, Clients(1, lambda _: rows(next(sizes))))
    with pytest.raises(InputError, match="has 6 rows, and had 5"):
        operators[0]


def test_a_loss_that_takes_derivatives_itself():
    class Slope(nn.Sequential):
        def forward(self, X):
            [slope] = torch.autograd.grad(
                super().forward(X.requires_grad_()).sum(), X, create_graph=True
            )
            return slope

    module, (X, _) = Slope(nn.Linear(4, 3), nn.Tanh()), rows()
    pooled = nn.MSELoss()(module(X.clone()), X)
    value = pooled.item()
    G = agrees(module, nn.MSELoss(), (X, X), pooled)
    assert G.objective(flatten(module)) == pytest.approx(value, rel=1e-5)


def test_chunks_shrink_for_a_module_that_needs_much_memory():
    module = nn.Sequential(nn.Conv1d(1, 300, 1), nn.Tanh(), nn.AdaptiveAvgPool1d(1), nn.Flatten())
    [G] = loss_operators(module, CE, [(torch.randn(4, 1, 1000), torch.arange(4))], jacobian=False)
    assert 100 < G._shared.chunk_size <= 2**29 / (300 * 1000 * 4)


class Stream(data.IterableDataset):
    def __iter__(self):
        return iter([])


X, Y = torch.zeros(4, 4), torch.zeros(4).long()
PAIRS = data.TensorDataset(X, Y)


@pytest.mark.parametrize(
    ("dataset", "options", "cause"),
    [
        ({"a": X, "b": Y}, {}, "target=. Its rows have: a, b"),
        ({"a": X, "b": Y}, {"target": "c"}, "no field 'c'"),
        ({"a": X, "b": X, "y": Y}, {}, r"inputs=\[...\]. Its rows have: a, b, y"),
        ((X, Y), {"target": "b"}, "its rows are tuples"),
        ([{"x": [1.0], "y": 0}, {"x": [1.0, 2.0], "y": 0}], {}, "'x' differ in length.*collate_fn"),
        (Stream(), {}, r"list\(data\)"),
        (data.DataLoader(PAIRS, sampler=data.WeightedRandomSampler([1] * 4, 4)), {}, "Weighted"),
        (data.DataLoader(PAIRS, batch_sampler=[[0, 1]]), {}, "no batch_size"),
        (data.DataLoader(PAIRS, collate_fn=padded), {"collate_fn": list}, "only one"),
        ((X, Y), {"collate_fn": 3}, "collate_fn must be"),
        ((X[:, :2], Y), {}, "RuntimeError on its first rows: mat1"),
    ],
)
def test_data_that_cannot_be_read_names_its_cause(dataset, options, cause):
    with pytest.raises(InputError, match=cause):
        loss_operators(nn.Linear(4, 3), CE, [dataset], **options)
