"""A run minimises the value that the user's loss has on the whole split at once."""

import math

import pytest
import torch
import user_objectives as user
from torch import nn
from torch.nn.functional import binary_cross_entropy, cross_entropy
from torch.utils.data import TensorDataset

import snvrg
from snvrg.errors import UserError
from snvrg.optim.sampler import SweepSampler
from snvrg.training.build import build_parts
from snvrg.training.checks.survey import RunSurvey

from helpers import resume, settings_of, train, weights_of

RUN = ("dataset=points", "model=linear", "trainer.precision=64", "decay=none")
SPLITS = (*RUN, "dataset._target_=user_objectives.splits")
TEXTS = (*RUN, "dataset._target_=user_objectives.texts", "model._target_=user_objectives.Bigrams")
SGD = ("optimizer=sgd", "optimizer.lr=0.1", "optimizer.batch_size=16", "epochs=1")
NESTED = ("optimizer=snvrg", "optimizer.batch_size=32", "optimizer.ratio=4", "epochs=1")
WEIGHTED = "loss._target_=user_objectives.weighted"
X, LABELS = user.samples()


def loss_named(name):
    return "loss._target_=user_objectives.named", f"loss.kind='{name}'"


def parts_of(*overrides, batch_size=None):
    settings = settings_of(*overrides)
    return build_parts(settings, settings.dataset.load(None, 0), 2, batch_size=batch_size)


def assert_unbiased(parts, whole):
    """Over any partition into batches, the losses and gradients average to the whole's."""
    size, parameters = parts.data.size, list(parts.model.parameters())
    gradient = torch.autograd.grad(whole, parameters)
    for chunk_size in (1, 7, size):
        found = parts.objective(chunk_size).gradients(torch.arange(size))
        torch.testing.assert_close(found.loss, whole.detach(), check_dtype=False)
        torch.testing.assert_close([found.current[p] for p in parameters], list(gradient))


@pytest.mark.parametrize("name", user.MEANS)
def test_a_weighted_mean_is_one_objective_at_every_batch_size(name):
    parts = parts_of(*SPLITS, *loss_named(name))
    whole = user.MEANS[name](parts.model(X), LABELS).mean()
    assert parts.losses(torch.arange(300)).mean().item() == pytest.approx(whole.item())
    assert_unbiased(parts, whole)
    assert parts.pipeline.description.weighted


@pytest.mark.parametrize("more", ["chunk_size=null", "chunk_size=5"])
def test_each_reported_loss_is_that_of_its_whole_split(tmp_path, more):
    train(tmp_path / "whole", *SPLITS, WEIGHTED, *NESTED, more)
    train(tmp_path, *SPLITS, WEIGHTED, *NESTED, more, "diagnose=gradient", "trainer.max_steps=9")
    summary, model = resume(tmp_path), snvrg.load_run(tmp_path, trust=True).model
    assert weights_of(tmp_path).equal(weights_of(tmp_path / "whole"))
    losses = {name: user.weighted(model(d[:][0]), d[:][1]) for name, d in user.splits().items()}
    for name, loss in losses.items():
        assert summary[f"{name}_loss"] == pytest.approx(loss.item(), rel=1e-12)
    gradient = torch.autograd.grad(losses["train"], list(model.parameters()))
    norm = nn.utils.parameters_to_vector(gradient).norm().item()
    assert summary["grad_norm"] == pytest.approx(norm)


@pytest.mark.parametrize(
    ("optimizer", "gap"),
    [
        ("optimizer=auto passes=40", 1e-9),
        ("optimizer=lbfgs passes=60", 1e-9),
        (
            "optimizer=snvrg optimizer.batch_sizes=[300,16,2] optimizer.loop_lengths=[8,4] "
            "optimizer.lr=0.15 epochs=60 log_every=60",
            1e-2,
        ),
    ],
)
def test_it_ends_at_the_minimum_of_the_weighted_loss(tmp_path, optimizer, gap):
    model = nn.Linear(4, 3).double()
    lbfgs = torch.optim.LBFGS(
        model.parameters(), max_iter=300, tolerance_change=0, line_search_fn="strong_wolfe"
    )

    def closure():
        lbfgs.zero_grad()
        (loss := user.weighted(model(X), LABELS)).backward()
        return loss

    lbfgs.step(closure)
    train(tmp_path, *SPLITS, WEIGHTED, *optimizer.split())
    found = user.weighted(snvrg.load_run(tmp_path, trust=True).model(X), LABELS)
    assert found.item() == pytest.approx(closure().item(), abs=gap)


def test_the_threads_of_a_table_take_the_same_steps(tmp_path):
    rows = (f"{','.join(map(str, x))},{y}\n" for x, y in zip(X.tolist(), LABELS, strict=True))
    (tmp_path / "table.csv").write_text("".join(rows))
    table = ("dataset=table", f"dataset.path={tmp_path / 'table.csv'}", *RUN[1:], WEIGHTED, *NESTED)
    for parallel in ("gradients", "operators"):
        train(tmp_path / parallel, *table, f"parallel={parallel}", "threads=2")
    torch.testing.assert_close(*(weights_of(tmp_path / p) for p in ("gradients", "operators")))


@pytest.mark.parametrize("loss", ["loss=auto", "loss._target_=torch.nn.CrossEntropyLoss"])
def test_an_unweighted_loss_takes_the_plain_loops_steps_bit_for_bit(tmp_path, loss):
    layer = "model._target_=torch.nn.Linear", "model.in_features=4", "model.out_features=3"
    train(tmp_path, *SPLITS, *SGD, loss, *layer)
    torch.manual_seed(0)
    optimizer = torch.optim.SGD((model := nn.Linear(4, 3).double()).parameters(), 0.1)
    for step in range(len(sampler := SweepSampler(300, 16, seed=0))):
        optimizer.zero_grad()
        cross_entropy(model(X[sampler.batch(step)]), LABELS[sampler.batch(step)]).backward()
        optimizer.step()
    assert weights_of(tmp_path).equal(nn.utils.parameters_to_vector(model.parameters()))
    assert not parts_of(*SPLITS, loss).pipeline.description.weighted


@pytest.mark.parametrize("padding", [-100, -1, 0, 255])
def test_a_language_model_has_the_mean_over_its_tokens(tmp_path, padding):
    own = ("loss._target_=user_objectives.over_tokens", f"loss.padding={padding}")
    given = [*TEXTS, f"dataset.padding={padding}", *(() if padding == -100 else own)]
    given += ["model.vocabulary=11"]  # more than the data has
    tokens, labels = user.texts(padding)["val"].tensors
    parts = parts_of(*given)
    assert_unbiased(parts, user.over_tokens(parts.model(tokens), labels, padding))
    assert parts.pipeline.targets_per_sample == (29 * 2 + 18 * 8) / 48
    summary = train(tmp_path, *given, *SGD, "chunk_size=7")
    scores = snvrg.load_run(tmp_path, trust=True).model(tokens)
    assert summary["val_loss"] == pytest.approx(user.over_tokens(scores, labels, padding).item())
    assert summary["val_error"] == (scores.argmax(2) != labels)[labels != padding].double().mean()


@pytest.mark.parametrize("loss", ["sigmoid", "squared", "huber", "tukey"])
def test_our_other_losses_skip_targets_alike(loss):
    parts = parts_of(*TEXTS, f"loss={loss}")
    tokens, labels = user.texts()["train"].tensors
    kept = labels >= 0
    assert_unbiased(parts, parts.pipeline.criterion(parts.model(tokens)[kept], labels[kept]))


def test_a_batch_need_not_show_its_number_of_samples():
    parts = parts_of(*TEXTS, "dataset._target_=user_objectives.packed")
    tokens, labels = user.packed().collate_fn(list(user.packed()))
    assert_unbiased(parts, cross_entropy(parts.model(tokens), labels))


def test_a_mean_within_each_sample_is_left_alone():
    parts = parts_of(*TEXTS, "model._target_=user_objectives.EachTextsMean", "loss=model")
    assert_unbiased(parts, parts.model(*user.texts()["train"].tensors))
    assert not any(parts.pipeline.weights.values())


@pytest.mark.skipif(torch.__version__ < "2.6", reason="compiling cannot be switched off")
def test_a_compiled_loss_is_unbiased_too():
    parts = parts_of(*TEXTS, "model._target_=user_objectives.Compiled", "loss=model")
    tokens, labels = user.texts()["train"].tensors
    assert_unbiased(parts, user.over_tokens(parts.model.weight[tokens], labels, -100))


def test_a_random_mask_is_measured_by_the_tokens_that_it_picked(tmp_path):
    masking = "model._target_=user_objectives.Masking", "loss=model", "chunk_size=16"
    summary = train(tmp_path, *TEXTS, *masking, *NESTED)
    assert summary["train_loss"] == summary["val_loss"] == pytest.approx(math.log(8))


def test_a_term_that_only_training_has_is_unbiased_too():
    auxiliary = (*SPLITS, "model._target_=user_objectives.Auxiliary", "loss=model")
    parts = parts_of(*auxiliary)
    assert_unbiased(parts, parts.model(X, LABELS))
    with pytest.raises(UserError, match="depends on the batch"):
        parts_of(*auxiliary, "model.summed=0.01")


def test_a_count_of_one_is_not_taken_for_a_guard_against_zero():
    parts = parts_of(*SPLITS, *loss_named("hinge"), "chunk_size=1")
    assert_unbiased(parts, user.hinge(parts.model(X), LABELS))


def test_means_that_some_batches_skip_are_refused_before_their_weights_mix():
    with pytest.raises(UserError, match="without an `if`"):
        parts = parts_of(*SPLITS, "loss._target_=user_objectives.skipping_tasks")
        parts.objective(1).gradients(torch.arange(300))


@pytest.mark.parametrize("name", user.UNWEIGHTED)
def test_noise_rounding_and_logging_raise_no_alarm(name):
    assert not parts_of(*SPLITS, *loss_named(name)).pipeline.description.weighted


@pytest.mark.xdist_group("transformers")
@pytest.mark.parametrize("kind", ["LlamaForCausalLM", "BertForMaskedLM"])
def test_a_hugging_face_model_has_its_own_loss_on_the_whole_split(kind):
    pytest.importorskip("transformers")
    sizes = "vocab_size:9,hidden_size:8,num_hidden_layers:1,num_attention_heads:2"
    sizes += ",intermediate_size:8,hidden_dropout_prob:0,attention_probs_dropout_prob:0"
    config = f"model.config={{_target_:transformers.{kind.partition('For')[0]}Config,{sizes}}}"
    texts = "dataset._target_=user_objectives.tokenised"
    parts = parts_of(*RUN[:2], texts, f"model._target_=transformers.{kind}", config, "loss=model")
    assert_unbiased(parts, parts.model(**torch.utils.data.default_collate(user.tokenised())).loss)
    shifted = 47 * ("Causal" in kind)  # each text's first label, and one text has none
    assert parts.pipeline.targets_per_sample == (29 * 2 + 18 * 8 - shifted) / 48


@pytest.mark.parametrize("kind", ["layer", "fused", "by_hand"])
def test_dropout_in_attention_adds_no_evaluations_before_training(kind):
    def evaluations(dropout):
        model = (
            "model._target_=user_objectives.Attending",
            f"model.kind={kind}",
            f"model.dropout={dropout}",
        )
        return parts_of(*SPLITS, WEIGHTED, *model).model.calls

    assert evaluations(0.3) == evaluations(0.0)


@pytest.mark.parametrize("name", user.OF_THE_BATCH)
def test_a_loss_that_depends_on_the_batch_is_found_out(name):
    with pytest.raises(UserError, match="depends on the batch"):
        parts_of(*SPLITS, *loss_named(name))


@pytest.mark.parametrize(
    ("more", "way_out"),
    [
        (NESTED, "a single optimizer.batch_size"),
        (("optimizer=auto",), "a single optimizer.batch_size"),
        ((*SGD, "chunk_size=8"), "chunk_size=8 would divide"),
    ],
)
def test_it_is_refused_unless_its_batch_is_fixed(tmp_path, more, way_out):
    with pytest.raises(UserError, match=way_out):
        train(tmp_path, *SPLITS, *loss_named("contrastive"), *more)
    assert not list(tmp_path.iterdir())


def test_it_is_measured_in_batches_of_that_size(tmp_path):
    summary = train(tmp_path, *SPLITS, *loss_named("contrastive"), *SGD)
    inputs, labels = user.splits()["val"].tensors
    scores = snvrg.load_run(tmp_path, trust=True).model(inputs)
    each = [user.contrastive(part, None).item() for part in scores.split(16)[:-1]]
    assert summary["val_loss"] == pytest.approx(sum(each) / 4)
    assert summary["val_error"] == (scores.argmax(1) != labels).double().mean()


def test_runs_that_share_their_data_look_for_nan_once(monkeypatch):
    settings = settings_of(*SPLITS, *loss_named("contrastive"), *SGD)
    data = settings.dataset.load(None, 0)
    build_parts(settings, data, 2, batch_size=16)
    monkeypatch.delattr(RunSurvey, "_make_pass")
    assert build_parts(settings, data, 2, batch_size=16).pipeline.fixed_batch == 16


def compare(tmp_path, data, make_model=lambda: nn.Linear(4, 1), **more):
    settings = {"optimizer.lr": 0.1, "optimizer.batch_size": 16, "trainer.precision": 64}
    return snvrg.compare(
        make_model, data, ["sgd"], 1, seeds=[1], settings=settings, output_dir=tmp_path, **more
    )


@pytest.mark.parametrize("split", ["train", "val", "test"])
def test_a_loss_that_is_not_finite_is_refused_with_its_sample(tmp_path, split):
    bad = X[:, 0].index_fill(0, torch.tensor(277), torch.inf)
    data = {name: TensorDataset(X, X[:, 0]) for name in ("train", "val")}
    with pytest.raises(UserError, match=f"not finite at the start.*sample 277 of the {split}"):
        compare(tmp_path, data | {split: TensorDataset(X, bad)})
    assert not list(tmp_path.glob("*seed*"))


def test_that_sample_is_named_as_the_users_dataset_has_it(tmp_path):
    with pytest.raises(UserError, match="item 277 of your dataset"):
        compare(tmp_path, TensorDataset(X.index_fill(0, torch.tensor(277), torch.nan), X[:, 0]))


def test_a_users_model_is_held_to_that_on_our_data_too(tmp_path):
    with pytest.raises(UserError, match="not finite at the start"):
        train(tmp_path, "model=linear", "model._target_=user_objectives.Logarithmic")


def test_a_split_whose_targets_are_all_ignored_is_refused(tmp_path):
    data = {"train": TensorDataset(X, LABELS), "val": TensorDataset(X, 0 * LABELS - 100)}
    with pytest.raises(UserError, match="divides by 0 on the validation data"):
        compare(tmp_path, data, lambda: nn.Linear(4, 3))


def test_nan_passes_through_binary_cross_entropy():
    pipeline = parts_of(*SPLITS, "loss._target_=user_objectives.of_probabilities").pipeline
    scores = X[:, :3].clone()
    expected = binary_cross_entropy(scores[:, 0].sigmoid(), (LABELS > 0).double())
    assert pipeline.loss(scores, LABELS) == expected
    scores[3] = torch.nan
    assert pipeline.loss(scores, LABELS).isnan()


def test_a_model_trains_in_training_mode_but_for_what_was_frozen(tmp_path):
    def block():
        return nn.Sequential(nn.Linear(4, 4), nn.BatchNorm1d(4)).eval()

    def wrapped():
        frozen, layer = block().requires_grad_(False), nn.BatchNorm1d(4).eval()
        return nn.Sequential(block(), frozen, layer, nn.Linear(4, 3))

    def tracked(make_model, folder):
        state = compare(folder, user.splits(), make_model).runs["sgd"][0].model.state_dict()
        return [int(value) for name, value in state.items() if "tracked" in name]

    assert tracked(wrapped, tmp_path / "parts") == [19, 0, 0]
    assert tracked(lambda: wrapped().eval(), tmp_path / "whole") == [19, 19, 19]
