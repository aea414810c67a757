"""Predictions on raw samples must have the error that the run measured."""

import shutil

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from sklearn.datasets import dump_svmlight_file, load_digits

import snvrg
from snvrg.errors import UserError

from helpers import ROOT, pictures, rows, summary_of, train

FIXTURES = ROOT / "tests" / "fixtures"
TABLE = (
    "dataset=table",
    "model=linear",
    "optimizer=gd",
    "optimizer.lr=1",
    "epochs=30",
    "log_every=30",
)


@pytest.fixture(scope="module")
def flowers(tmp_path_factory):
    """Its features are far from standardised, and it has a column that is none."""
    folder, frame = tmp_path_factory.mktemp("flowers"), pd.read_csv(FIXTURES / "flowers.csv")
    frame = frame[["kind", "b", "a"]].assign(id=range(500, 540))
    frame.to_csv(folder / "raw.csv", index=False)
    columns = ("dataset.label=kind", "dataset.ignore=[id]", f"dataset.path={folder / 'raw.csv'}")
    assert train(folder / "run", *TABLE, *columns)["test_error"] == 0
    (folder / "raw.csv").unlink()
    return snvrg.load_run(folder / "run"), frame


def test_a_run_gives_its_record(flowers):
    run, _ = flowers
    assert run.summary == summary_of(run.folder)
    assert list(run.metrics["train_loss"]) == [row["train_loss"] for row in rows(run.folder)]
    assert (run.config["optimizer"]["lr"], run.class_names) == (1, ["rose", "tulip"])
    assert not run.model.training


def test_a_table_is_predicted_in_every_form_without_its_data(flowers, tmp_path):
    run, frame = flowers
    frame.to_csv(tmp_path / "whole.csv", index=False)
    frame[["a", "b"]].to_csv(tmp_path / "swapped.csv", sep=";", decimal=",", encoding="utf-16")
    frame[["b", "a"]].to_csv(tmp_path / "bare.csv", index=False, header=False)
    np.savez(tmp_path / "arrays.npz", X=(features := frame[["b", "a"]].to_numpy()))
    forms = [
        frame.rename(columns=str.upper),
        frame[["a", "b"]],
        features,
        features.tolist(),
        torch.tensor(features),
    ]
    for samples in (
        *forms,
        pd.DataFrame(features),
        *tmp_path.iterdir(),
        str(tmp_path / "whole.csv"),
    ):
        assert list(run.predict(samples)) == list(frame["kind"]), samples
    assert (features == frame[["b", "a"]].to_numpy()).all()


@pytest.mark.parametrize(
    ("samples", "message"),
    [
        ([[1.0, 2.0, 3.0]], r"needs \(n, 2\)"),
        ([1.0, 2.0], r"needs \(n, 2\)"),
        ([[1.0, 2.0], [1.0, np.nan]], "Sample 2 has a value that is missing"),
        ([["a", "b"]], "not an array of numbers"),
        (pd.DataFrame({"a": [1], "c": [2]}), "lacks the column 'b'"),
        (np.zeros((0, 2)), "no samples"),
        ("nowhere.csv", "cannot be opened"),
    ],
)
def test_samples_that_do_not_fit_are_refused(flowers, samples, message):
    with pytest.raises(UserError, match=message):
        flowers[0].predict(samples)


@pytest.mark.parametrize("name", ["a.svm", "a.csv"])
def test_numeric_labels_come_back_as_the_file_has_them(tmp_path, name):
    frame, path = pd.read_csv(FIXTURES / "flowers.csv"), tmp_path / name
    features, labels = frame[["a", "b"]].to_numpy(), np.where(frame["kind"] == "rose", -1, 7)
    if name == "a.svm":
        dump_svmlight_file(features, labels, str(path), zero_based=False)
    else:
        np.savetxt(path, np.c_[labels, features], "%g", ",")
    train(tmp_path / "run", *TABLE, f"dataset.path={path}", "dataset.label=1")
    run = snvrg.load_run(tmp_path / "run")
    assert run.predict(path).tolist() == run.predict(features).tolist() == labels.tolist()


@pytest.mark.parametrize("overrides", ["model=resnet model.width=4", "optimizer.output=random"])
def test_images_are_predicted_with_the_error_that_was_measured(tmp_path, overrides):
    summary, digits = train(tmp_path, "passes=3", *overrides.split()), load_digits()
    test, run = np.random.RandomState(0).permutation(1797)[-359:], snvrg.load_run(tmp_path)
    for samples in (digits.images, digits.data):
        assert (run.predict(samples[test]) != digits.target[test]).mean() == summary["test_error"]
    with pytest.raises(UserError, match="0 to 255"):
        run.predict(digits.data / 16)


def test_an_image_folder_predicts_files_by_their_folders_names(tmp_path):
    for number, (image, label) in enumerate(zip(*pictures(60, 30, 3, seed=0), strict=True)):
        (folder := tmp_path / "images" / ("top" if label < 5 else "é")).mkdir(
            parents=True, exist_ok=True
        )
        Image.fromarray(image).save(folder / f"{number}.png")
    own = ("dataset=image_folder", f"dataset.path={tmp_path / 'images'}", "dataset.size=10")
    train(tmp_path / "run", *own, *TABLE[1:], "optimizer.lr=0.01")
    paths = sorted(tmp_path.glob("images/*/*"))
    assert list(snvrg.load_run(tmp_path / "run").predict(paths)) == [p.parent.name for p in paths]


def test_a_run_of_format_1_rebuilds_its_preprocessing_from_the_data(tmp_path):
    old, frame = FIXTURES / "format_1_table", pd.read_csv(FIXTURES / "flowers.csv")
    run = snvrg.load_run(old, data=FIXTURES / "flowers.csv")
    test = frame.iloc[np.random.RandomState(0).permutation(40)[-8:]]
    assert (run.predict(test) != test["kind"]).mean() == run.summary["test_error"] == 0.25
    frame[1:].to_csv(tmp_path / "other.csv", index=False)
    for name, cause in (("other.csv", "has other samples"), ("gone.csv", "cannot be opened")):
        run = snvrg.load_run(old, data=tmp_path / name)
        assert len(run.metrics) == 3
        with pytest.raises(UserError, match=f"format 1.*from its data.*{cause}"):
            run.predict(test)


def test_a_folder_without_a_run_or_a_model_is_named(tmp_path):
    with pytest.raises(UserError, match="folder of one run"):
        snvrg.load_run(tmp_path)
    shutil.copy(FIXTURES / "format_1" / "config.yaml", tmp_path)
    with pytest.raises(UserError, match="and so no model"):
        snvrg.load_run(tmp_path).predict([])
