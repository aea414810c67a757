"""Models that bring their own loss, samples without targets, and the checks of any loss."""

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy

import snvrg
from snvrg.analysis.report import Report
from snvrg.errors import UserError
from snvrg.optim.sampler import SweepSampler
from snvrg.runs.run_module import RunModule

import user_losses
from helpers import checkpoint_of, resume, rows, train, weights_of
from user_losses import LABELS, X, smoothed
from user_parts import Points, splits

RUN = ("dataset=points", "model=linear", "trainer.precision=64", "decay=none", "epochs=2")
SGD = ("optimizer=sgd", "optimizer.lr=0.5", "optimizer.batch_size=32")
SPLITS = "dataset._target_=user_parts.splits"


def run(folder, model, *more):
    chosen = () if any(each.startswith("optimizer=") for each in more) else SGD
    return train(folder, *RUN, *chosen, f"model._target_=user_losses.{model}", *more)


def by_hand(loss):
    torch.manual_seed(0)
    optimizer = torch.optim.SGD((model := nn.Linear(4, 3).double()).parameters(), 0.5)
    for step in range(6):
        batch = SweepSampler(96, 32, seed=0).batch(step)
        optimizer.zero_grad()
        loss(model(X[batch]), LABELS[batch]).backward()
        optimizer.step()
    return model.requires_grad_(False)


@pytest.mark.parametrize(
    ("model", "more", "loss"),
    [
        ("Lit", "", smoothed),
        ("Blind", "", smoothed),
        ("Nested", "", smoothed),
        ("Lit", "loss=model", smoothed),
        ("Labelled", "loss=model", smoothed),
        ("LogitsFirst", "loss=model", smoothed),
        ("ByName", "loss=model dataset.form=single", smoothed),
        ("Lit", "loss=cross_entropy", cross_entropy),
    ],
)
def test_it_is_trained_measured_and_predicts_by_its_own_loss(tmp_path, capsys, model, more, loss):
    data = "dataset.val_fraction=0" if "form" in more else SPLITS
    run(tmp_path, model, data, *more.split(), "trainer.max_steps=2")
    summary, expected = resume(tmp_path), by_hand(loss)
    torch.testing.assert_close(
        weights_of(tmp_path), nn.utils.parameters_to_vector(expected.parameters())
    )
    assert summary["train_loss"] == pytest.approx(loss(expected(X), LABELS).item())
    if model == "Blind":
        assert "val_error" not in summary and "no error rate" in capsys.readouterr().err
        with pytest.raises(UserError, match="gives no logits"):
            snvrg.load_run(tmp_path, trust=True).predict(X)
        return
    assert "Warning" not in capsys.readouterr().err
    samples = Points("single") if "form" in more else X
    assert (
        snvrg.load_run(tmp_path, trust=True).predict(samples) == expected(X).argmax(1).numpy()
    ).all()
    if data == SPLITS:
        x, labels = splits()["val"].tensors
        assert summary["val_loss"] == pytest.approx(loss(expected(x), labels).item())
        assert summary["val_error"] == (expected(x).argmax(1) != labels).double().mean()
        assert RunModule.load_from_checkpoint(tmp_path / "checkpoints/last.ckpt", trust=True).config


@pytest.mark.parametrize("optimizer", ["optimizer=snvrg", "optimizer=lbfgs", "optimizer=auto"])
def test_an_own_loss_is_that_loss_under_any_optimizer_and_on_a_table(tmp_path, optimizer):
    table = tmp_path / "points.csv"
    table.write_text(
        "".join(
            f"{','.join(map(str, x))},{y}\n"
            for x, y in zip(X.tolist(), LABELS.tolist(), strict=True)
        )
    )
    common = ["dataset=table", f"dataset.path={table}", "model=linear", "trainer.precision=64"]
    common += [optimizer, "passes=30", "model._target_=user_losses.Lit", "minimum=false"]
    common += ["optimizer.batch_size=64", "optimizer.ratio=2"] * ("snvrg" in optimizer)
    own = train(tmp_path / "own", *common)
    given = train(tmp_path / "given", *common, "loss._target_=user_losses.smoothed")
    assert own["train_loss"] == pytest.approx(given["train_loss"], rel=1e-6)
    assert own["test_error"] == given["test_error"]


def test_a_stored_run_keeps_the_loss_that_it_began_with(tmp_path, monkeypatch):
    with monkeypatch.context() as before:
        before.delattr(user_losses.Blind, "training_step")
        run(tmp_path / "old", "Lit", "trainer.max_steps=2")
    loss = resume(tmp_path / "old")["train_loss"]
    assert loss == pytest.approx(cross_entropy(by_hand(cross_entropy)(X), LABELS).item())
    run(tmp_path / "new", "Lit")
    assert len(Report([tmp_path]).problems) == 2


@pytest.mark.parametrize("itself", [False, True])
def test_a_penalty_counts_once(tmp_path, itself):
    summary = run(tmp_path, "Penalised", "loss=model", f"model.itself={itself}")
    assert summary["train_loss"] == pytest.approx(smoothed(by_hand(smoothed)(X), LABELS).item() + 1)


@pytest.mark.parametrize("model", ["Embedding", "Scaling"])
def test_outputs_that_are_not_trained_on_the_labels_get_no_error_rate(tmp_path, model):
    assert "val_error" not in run(tmp_path, model, SPLITS)
    assert snvrg.load_run(tmp_path, trust=True).predict(X).shape == (96, 3)


def test_a_label_that_the_loss_ignores_is_no_error(tmp_path):
    summary, (x, labels) = run(tmp_path, "Skipping", SPLITS), splits()["val"].tensors
    wrong = snvrg.load_run(tmp_path, trust=True).predict(x) != labels.numpy()
    assert summary["val_error"] == wrong[labels != 0].mean() < wrong.mean()


def test_a_warning_of_hooks_reaches_the_terminal_the_summary_and_the_report(tmp_path, capsys):
    [warning] = run(tmp_path / "run", "Hooked")["warnings"]
    assert warning.endswith("and not its on_train_epoch_end.")
    assert capsys.readouterr().err == f"Warning: {warning}\n"
    assert warning in Report([tmp_path]).write(tmp_path / "report").read_text()


@pytest.mark.parametrize(
    ("model", "more", "message"),
    [
        ("Lit", "model.quirk=manual", "steps its own optimizers"),
        ("Centring", "", "would not call the on_after_batch_transfer"),
        ("Centring", "loss=cross_entropy", "would not call the on_after_batch_transfer"),
        ("Clamping", "", "would not call the on_train_batch_end"),
        ("Annealing", "", "on_train_epoch_start of model=linear changes the model or its loss"),
        ("Lit", "model.quirk=epoch", "depends on current_epoch"),
        ("Lit", "model.quirk=cyclic", "depends on current_epoch"),
        ("Lit", "model.quirk=average", "measuring would alter the run"),
        ("OnlyInTraining", "loss=model", "as a prediction would"),
        ("Labelled", "loss=model dataset.num_classes=4", "3 scores, and the data has 4 classes"),
        ("Lit", "model.quirk=turns", "depends on batch_idx"),
        ("Lit", "model.quirk=trainer", r"needs trainer.max_epochs.*user_losses.py, line"),
        ("Lit", "model.quirk=nothing", "it returns None"),
        ("Lit", "model.quirk=sum", "is a sum"),
        ("Autoencoder", "loss=model dataset.form=bare", r"the shape \(5, 4\), and not a loss"),
        ("Variational", "loss=model dataset.form=bare model.reduction=sum", "is a sum"),
        ("Shaped", "model.shape=tuple", "gives a tuple, and loss=auto needs a tensor"),
        ("Slope", "", r"shapes cannot be multiplied.*user_losses.py, line \d+\)\.$"),
    ],
)
def test_a_refusal_gives_the_real_cause(tmp_path, model, more, message):
    with pytest.raises(UserError, match=message):
        run(tmp_path, model, *more.split())
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("shape", ["tuple", "dict", "across", "one"])
def test_the_checks_of_a_loss_hold_for_every_shape_of_output(tmp_path, capsys, shape):
    given = (SPLITS, f"model.shape={shape}", "loss._target_=user_losses.of_shape", "epochs=0")
    with pytest.raises(UserError, match="is a sum"):
        run(tmp_path, "Shaped", *given, "loss.kind=sum")
    for kind in ("mean", "centred", "worst"):
        summary = run(tmp_path / kind, "Shaped", *given, f"loss.kind={kind}")
        assert ("depends on the batch" in capsys.readouterr().out) == (kind == "worst")
        assert ("val_error" in summary) == (shape in ("tuple", "dict"))


def test_neither_random_losses_nor_random_samples_raise_an_alarm(tmp_path, capsys):
    for seed in range(4):
        noisy = ("dataset.form=bare", "dataset.noise=1", f"seed={seed}", "epochs=0")
        run(tmp_path / str(seed), "Variational", "loss=model", *noisy)
    assert "Warning" not in capsys.readouterr().err
    stored = snvrg.load_run(tmp_path / "0", trust=True)
    torch.testing.assert_close(torch.tensor(stored.predict(X)), stored.model[0](X))


@pytest.mark.parametrize("form", ["bare", "tuple", "dict"])
def test_an_autoencoder_without_targets_finds_the_principal_components(tmp_path, form):
    data = ("dataset._target_=user_losses.unlabelled", f"dataset.form={form}")
    summary = run(tmp_path, "Autoencoder", *data, "optimizer=lbfgs", "epochs=300")
    least = torch.linalg.eigvalsh(X.T.cov(correction=0))[:2].sum().item() / 4 / 2
    assert summary["train_loss"] == pytest.approx(least, rel=1e-4)
    residuals = snvrg.load_run(tmp_path, trust=True).predict(X) - X.numpy()
    assert (residuals**2).mean() / 2 == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize("optimizer", [SGD, ("optimizer=auto",)])
def test_a_model_may_take_derivatives(tmp_path, optimizer):
    data = ("dataset._target_=user_losses.slopes", "dataset.val_fraction=0.25")
    run(tmp_path, "Slope", *data, *optimizer, "epochs=20", "check=true")
    assert rows(tmp_path)[-1]["val_loss"] < 1e-12
    assert snvrg.load_run(tmp_path, trust=True).predict([[2.0]]) == pytest.approx([6])


def test_a_torchvision_builder_gets_the_number_of_classes(tmp_path, data_dir):
    images = ("dataset=cifar10", f"data_dir={data_dir}", "dataset.train_size=8", "model=linear")
    model = "model._target_=torchvision.models.shufflenet_v2_x0_5"
    train(tmp_path, *images, model, "optimizer=sgd", "optimizer.batch_size=8", "epochs=0")
    assert checkpoint_of(tmp_path)["state_dict"]["fc.bias"].shape == (10,)


@pytest.mark.xdist_group("transformers")
@pytest.mark.parametrize("form", ["classes", "language", "next", "next by name", "unlabelled"])
def test_hugging_faces_models_work_as_they_are(tmp_path, capsys, form):
    pytest.importorskip("transformers")
    sizes = (
        "vocab_size:8,hidden_size:16,num_hidden_layers:1,num_attention_heads:2,intermediate_size:8"
    )
    kind, task = ("Bert", "SequenceClassification") if form == "classes" else ("Llama", "CausalLM")
    settings = [*RUN[:2], "optimizer=adam", "optimizer.lr=0.02", "optimizer.batch_size=16"]
    settings += [f"model._target_=transformers.{kind}For{task}", "loss=model", "epochs=15"]
    settings += [f"model.config={{_target_:transformers.{kind}Config,num_labels:4,{sizes}}}"]
    settings += ["dataset._target_=user_losses.tokens", f"dataset.form='{form}'"]
    if form == "unlabelled":
        with pytest.raises(UserError, match=r"without a loss.*must include any labels"):
            train(tmp_path, *settings)
        return
    summary, stored = train(tmp_path, *settings), snvrg.load_run(tmp_path, trust=True)
    assert "Warning" not in capsys.readouterr().err
    assert rows(tmp_path)[0]["val_error"] > 0.5 and summary["val_error"] == 0
    tokens = ((torch.arange(4)[:, None] + torch.arange(6)) % 4)[:, : 5 if "next" in form else 6]
    labels = tokens[:, 0] if form == "classes" else tokens
    assert summary["val_loss"] == pytest.approx(
        stored.model(tokens, labels=labels).loss.item(), 1e-3
    )
    expected = labels if form == "classes" else (tokens + 1) % 4
    predicted = stored.predict(tokens if form == "next" else {"input_ids": tokens})
    assert (predicted[..., :4] == expected.numpy()[..., :4]).all()


@pytest.mark.xdist_group("transformers")
def test_a_pretrained_masked_model_trains_with_dropout_and_past_batches_without_a_mask(tmp_path):
    transformers = pytest.importorskip("transformers")
    sizes = dict.fromkeys(("vocab_size", "hidden_size", "intermediate_size"), 8)
    config = transformers.BertConfig(**sizes, num_hidden_layers=1, num_attention_heads=1)
    transformers.BertForMaskedLM(config).save_pretrained(tmp_path / "bert")
    modes, rows = set(), torch.randint(8, (12, 3))

    def pretrained():
        model = transformers.BertForMaskedLM.from_pretrained(tmp_path / "bert")
        model.cls.register_full_backward_hook(lambda layer, *_: modes.add(layer.training))
        return model

    samples = [
        {"input_ids": r, "labels": r if n % 4 == 0 else 0 * r - 100} for n, r in enumerate(rows)
    ]
    grids = {"adam": {"lr": [0.01], "batch_size": [2]}}
    data = dict.fromkeys(("train", "val"), samples)
    found = snvrg.compare(
        pretrained,
        data,
        ["adam"],
        2,
        loss="model",
        seeds=[1],
        grids=grids,
        output_dir=tmp_path / "out",
    )
    assert (found.runs["adam"][0].summary["status"], modes) == ("finished", {True})
