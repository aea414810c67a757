"""A budget in tokens: the targets whose gradients were taken."""

import pytest

from snvrg.errors import UserError

from helpers import resume, rows, timeless, train

SGD = ("optimizer=sgd", "optimizer.batch_size=8", "dataset=points", "model=linear")
PADDED = (*SGD, "dataset._target_=user_objectives.texts", "model._target_=user_objectives.Bigrams")
IN_A_PASS = 29 * 2 + 18 * 8  # the labels of those texts that are not -100


def test_whole_passes_of_padded_texts_are_the_same_run_in_either_unit(tmp_path):
    decay = ("decay=wsd", "decay.warmup=0.2")
    train(tmp_path / "tokens", *PADDED, *decay, f"tokens={3 * IN_A_PASS}")
    train(tmp_path / "passes", *PADDED, *decay, "passes=3")
    assert timeless(tmp_path / "tokens") == timeless(tmp_path / "passes")
    assert rows(tmp_path / "passes")[-1]["tokens"] == 3 * IN_A_PASS
    with pytest.raises(UserError, match="would stretch the schedule"):
        resume(tmp_path / "tokens", "tokens=1000")


def test_a_run_on_text_is_logged_decayed_and_extended_in_tokens(tmp_path):
    (tmp_path / "text").write_text("the quick brown fox " * 100)
    text = ("dataset=text", f"dataset.path={tmp_path / 'text'}", "dataset.context=10")
    small = ("model.width=8", "model.depth=1", "log_every=160")
    run = (*SGD[:2], *text, *small, "decay.unit=tokens", "decay.every=320")
    whole = train(tmp_path / "whole", *run, "tokens=4.8e2")
    found = [(row["step"], row["tokens"], row["lr"]) for row in rows(tmp_path / "whole")]
    assert found == [(0, 0, 0.1), (2, 160, 0.1), (4, 320, 0.1), (6, 480, pytest.approx(0.01))]
    assert train(tmp_path / "pieces", *run, "tokens=161")["tokens"] == 240
    with pytest.raises(UserError, match="tokens= is below the 240"):
        resume(tmp_path / "pieces", "tokens=100")
    assert resume(tmp_path / "pieces", "tokens=480")["weights_sha256"] == whole["weights_sha256"]


def test_a_sample_with_one_target_is_one_token_in_a_stream_too(tmp_path):
    stream = ("dataset=matrix_sensing", "dataset.dim=4", "dataset.stream=true", "decay=linear")
    summary = train(tmp_path, *SGD[:2], *stream, "tokens=40")
    assert (summary["tokens"], summary["grad_evals"]) == (40, 40)


def test_class_weights_are_no_tokens(tmp_path):
    weighted = ("dataset._target_=user_objectives.splits", "loss._target_=user_objectives.weighted")
    assert train(tmp_path / "tokens", *SGD, *weighted, "tokens=40")["grad_evals"] == 40
    assert "tokens" not in train(tmp_path / "passes", *SGD, "grad_evals=8")
