"""Which matrices are hidden, and so go to Muon."""

import pytest
import torch
from torch import nn
from torch.nn import functional

from snvrg.errors import UserError
from snvrg.training.build import working_parts
from snvrg.training.methods.base import Setup
from snvrg.training.outer_matrices import outer_matrices

from helpers import settings_of, train

pytestmark = pytest.mark.skipif(not hasattr(torch.optim, "Muon"), reason="old torch")
TEXTS = ("dataset=points", "dataset._target_=user_objectives.texts")


def given_to_muon(*overrides, model=None):
    settings = settings_of("optimizer=muon", *overrides)
    if model:
        settings = settings.model_copy(update={"objects": {"model": model}})
    parts = working_parts(settings, settings.dataset.load(settings.data_dir, 0))
    setup = Setup(parts.model, 100, 0, None, outer_matrices=lambda: outer_matrices(parts))
    groups = settings.optimizer.optimizer(setup).param_groups
    names = {p: name.removesuffix(".weight") for name, p in parts.model.named_parameters()}
    assert sum(len(group["params"]) for group in groups) == sum(p.requires_grad for p in names)
    return [names[p] for p in groups[0]["params"]]


def test_our_models():
    assert given_to_muon("model.hidden=[6,5]") == ["1", "3"]
    assert given_to_muon("model.hidden=[6]", "optimizer.only_hidden=false") == ["1", "3"]
    layer = ["self_attn.in_proj_weight", "self_attn.out_proj", "linear1", "linear2"]
    found = given_to_muon(*TEXTS, "model=transformer", "model.depth=1", "model.width=8")
    assert found == [f"layers.0.{name}" for name in layer]


def test_it_is_the_default_for_torchs_class():
    own = ("optimizer=rmsprop", "optimizer._target_=torch.optim.Muon")
    assert settings_of(*own).optimizer.only_hidden


class Tied(nn.Module):
    """Its head is no layer, and its positions are a bare parameter."""

    def __init__(self):
        super().__init__()
        self.tokens, self.positions = (nn.Parameter(torch.randn(8, 4)) for _ in range(2))
        self.body = nn.Linear(4, 4)

    def forward(self, tokens):
        hidden = self.tokens[tokens] + self.positions
        return (hidden + self.body(hidden)) @ self.tokens.T


class TwoHeads(nn.Module):
    """The heads are defined first, one is frozen, and its own loss has a penalty."""

    def __init__(self):
        super().__init__()
        self.first, self.second = nn.Linear(5, 3), nn.Linear(6, 3).requires_grad_(False)
        self.body, self.neck = nn.Linear(4, 5), nn.Linear(5, 6)

    def forward(self, inputs, labels):
        hidden = self.body(inputs).relu()
        scores = torch.zeros(len(inputs), 3)
        scores[:] = self.first(hidden).type_as(self.body.weight)
        scores += self.second(self.neck(hidden))
        return functional.cross_entropy(scores, labels) + self.body.weight.square().mean()


def test_heads_and_embeddings_are_found_by_what_they_do():
    assert given_to_muon(*TEXTS, "model=linear", model=Tied) == ["body"]
    own_loss = ("dataset=points", "model=linear", "loss=model")
    assert given_to_muon(*own_loss, model=TwoHeads) == ["body", "neck"]


@pytest.mark.xdist_group("transformers")
@pytest.mark.parametrize("tied", [True, False])
def test_a_llama_has_its_attention_and_its_mlps_hidden(tied):
    transformers = pytest.importorskip("transformers")
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_attention_heads": 1, "vocab_size": 8}
    config = transformers.LlamaConfig(**sizes, num_hidden_layers=1, tie_word_embeddings=tied)
    texts = ("dataset=points", "dataset._target_=user_objectives.tokenised")
    found = given_to_muon(
        *texts, "model=linear", "loss=model", model=lambda: transformers.LlamaForCausalLM(config)
    )
    kinds = ["q", "k", "v", "o", "gate", "up", "down"]
    assert [name.rpartition(".")[2] for name in found] == [f"{kind}_proj" for kind in kinds]


@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
def test_filters_after_the_first_step_as_matrices(layout):
    def network():
        layers = nn.Conv2d(1, 2, 3), nn.Conv2d(2, 3, 6), nn.Flatten(), nn.Linear(3, 10)
        return nn.Sequential(*layers).to(memory_format=layout)

    assert given_to_muon("model=linear", model=network) == ["1"]
    model, method = network(), settings_of("optimizer=muon").optimizer
    filters, strides = model[1].weight, model[1].weight.stride()
    matrix = nn.Parameter(filters.detach().flatten(1).clone())
    plain = torch.optim.Muon([matrix], 0.001, weight_decay=0.01, adjust_lr_fn="match_rms_adamw")
    optimizer = method.optimizer(Setup(model, 9, 0, None, None, lambda: {"0.weight", "3.weight"}))
    for _ in range(2):
        model(torch.randn(4, 1, 8, 8)).square().mean().backward()
        matrix.grad = filters.grad.flatten(1).clone()
        plain.step()
        optimizer.step()
    assert torch.equal(filters.flatten(1), matrix)
    assert filters.stride() == strides


def test_a_model_without_hidden_matrices_is_refused(tmp_path):
    with pytest.raises(UserError, match=r"leaves this optimizer nothing.*only_hidden=false"):
        train(tmp_path, "optimizer=muon", "model=linear")
