"""Tables as people have them: guesses, categories, gaps, numeric targets and other formats."""

import gzip
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import snvrg
from snvrg.analysis.report import Report
from snvrg.data.table import Table, text
from snvrg.errors import UserError

from helpers import train

ROWS = np.arange(40)
PLAIN = pd.DataFrame({"a": ROWS % 7 / 2, "b": np.sin(ROWS), "kind": ["no", "yes"] * 20})
MESSY = pd.DataFrame(
    {
        "age": np.where(ROWS % 9 == 4, np.nan, 20 + ROWS * 7 % 31),
        "job": [["cook", "clerk", "4"][i % 3] for i in ROWS],
        "town": [["Ulm", "Aš"][i % 5 % 2] for i in ROWS],
        "label": ROWS % 2,
    }
)


def load(tmp_path, content, **options):
    path = tmp_path / "data.csv"
    path.write_text(content if isinstance(content, str) else content.to_csv(index=False))
    return Table(path=path, **{"test_fraction": 0, **options}).load(tmp_path, 0)


def headerless(frame):
    return frame.to_csv(index=False, header=False)


def commented(frame, delimiter=",", names="label,a,b"):
    """As `np.savetxt` writes it."""
    rows = frame.assign(kind=ROWS % 2)[["kind", "a", "b"]]
    return f"# made in May\n# {names}\n" + rows.to_csv(index=False, header=False, sep=delimiter)


BLOCK = PLAIN[:20].to_csv(index=False)


@pytest.mark.parametrize(
    ("content", "label", "classes"),
    [
        (PLAIN, "kind", 2),
        (headerless(PLAIN.replace("no", "target")), "3", 2),
        (pd.DataFrame({"y": ROWS % 2, "x1": PLAIN.b, "x2": ROWS % 3}), "y", 2),
        (PLAIN.set_axis([400, 410, "type"], axis=1), "type", 2),
        (PLAIN.assign(kind=ROWS % 10), "kind", 10),
        (PLAIN.assign(kind=ROWS * 13), "kind", None),
        (PLAIN.assign(kind=ROWS / 8), "kind", None),
        (commented(PLAIN), "label", 2),
        (commented(PLAIN, " ", "label a b"), "label", 2),
        (commented(PLAIN, ",", "label a b"), "label", 2),
        (PLAIN[["kind", "a", "b"]].rename(columns={"kind": "#label"}), "#label", 2),
        (PLAIN.assign(rownames=ROWS + 1)[["rownames", *PLAIN]], "kind", 2),
        (PLAIN.assign(rownames=[f"car {i}" for i in ROWS])[["rownames", *PLAIN]], "kind", 2),
        (PLAIN.assign(PassengerId=ROWS[::-1])[["PassengerId", *PLAIN]], "kind", 2),
        (f"North\n{BLOCK}\nSouth\n{BLOCK}", "kind", 2),
    ],
    ids=range(15),
)
def test_a_sure_guess_is_right(tmp_path, content, label, classes):
    data = load(tmp_path, content)
    assert (data.train.inputs.shape, data.facts["label"], data.classes) == ((40, 2), label, classes)


@pytest.mark.parametrize(
    ("content", "question", "answer"),
    [
        (PLAIN.set_axis(["x", "y", "kind"], axis=1), "dataset.label=y", {"label": "kind"}),
        (headerless(PLAIN.assign(a=ROWS % 3)), "'3' or '1' could be", {"label": "3"}),
        ("1.5,2.5,odd\n" + headerless(PLAIN[1:]), "line 1 .*dataset.header", {"header": False}),
        (
            "1.5,***,no\n" + headerless(PLAIN[1:]),
            "line 1 .*dataset.header",
            {"missing_marks": ["***"], "missing": "mean"},
        ),
        (PLAIN.assign(a=ROWS[::-1] + 7), r"dataset.ignore=\[a\]", {"numeric_columns": ["a"]}),
        (
            PLAIN.assign(a=ROWS // 2).rename(columns={"a": "user_id"}),
            "group_by=user_id",
            {"group_by": "user_id", "label": "kind"},
        ),
        (PLAIN.assign(a=[f"{i} kg" for i in ROWS]), "40 different texts", {"ignore": ["a"]}),
        (PLAIN.assign(kind=ROWS % 9 + 5), "9 whole numbers .*dataset.task", {"task": "regression"}),
        (PLAIN.assign(kind=ROWS), "count its rows", {"task": "regression"}),
        (PLAIN.assign(kind=[*ROWS[1:] % 2, "l"]), "'l' is not", {"task": "classification"}),
        (
            PLAIN.assign(kind=[f"k{i % 38}" for i in ROWS]),
            "38 different",
            {"task": "classification"},
        ),
        (
            PLAIN.assign(kind=PLAIN.kind.mask(ROWS == 7, "Yes.")),
            "line 9, column 'kind' has 'Yes.'.*'yes'",
            {"categorical_columns": ["kind"]},
        ),
        (
            MESSY.assign(age=1.5, town=MESSY.town.mask(ROWS == 7, "U lm")),
            "line 9, column 'town' has 'U lm'.*'Ulm'",
            {"categorical_columns": ["town"]},
        ),
        (
            PLAIN.assign(b=["-", "-", 1, 2] * 10),
            "line 2, column 'b' has '-'.*dataset.missing_marks",
            {"missing_marks": ["-"], "missing": "mean"},
        ),
    ],
    ids=range(14),
)
def test_a_doubt_is_a_question_that_a_setting_answers(tmp_path, content, question, answer):
    with pytest.raises(UserError, match=question):
        load(tmp_path, content, categorical="one_hot")
    assert len(load(tmp_path, content, categorical="one_hot", **answer).train) == 40


def test_a_mark_for_a_missing_value_is_a_gap_in_any_spelling(tmp_path):
    marked = PLAIN.assign(
        b=PLAIN.b.astype(object).mask(ROWS == 3, "***"), a=PLAIN.a.mask(ROWS == 5, -999)
    )
    with pytest.raises(UserError, match=r"line 5, column 'b' has '\*\*\*'.*dataset.missing_marks"):
        load(tmp_path, marked, missing="mean")
    empty = PLAIN.assign(b=PLAIN.b.mask(ROWS == 3), a=PLAIN.a.mask(ROWS == 5))
    for missing in ("mean", "drop"):
        data = load(tmp_path, marked, missing=missing, missing_marks=["***", -999])
        assert_allclose(data.train.inputs, load(tmp_path, empty, missing=missing).train.inputs)


LABEL_FIRST = PLAIN[["kind", "a", "b"]].to_csv(index=False)


@pytest.mark.parametrize("missing", [None, "mean", "drop"])
@pytest.mark.parametrize(
    "content",
    [
        f"```csv\n{LABEL_FIRST}```\n",
        f"{LABEL_FIRST}\nMeasured in May\n(40 rows)",
        LABEL_FIRST.replace("\nyes,", "\n# checked\nyes,", 2),
    ],
    ids=range(3),
)
def test_a_line_that_is_no_row_is_no_sample(tmp_path, content, missing):
    data = load(tmp_path, content, missing=missing, label="kind")
    assert data.class_names == ("no", "yes")
    assert data.fingerprint() == load(tmp_path, PLAIN).fingerprint()


@pytest.mark.parametrize("line", ["Measured in May,,", "Source: Smith, 2020", "# no,1,2", "40"])
def test_a_line_that_may_be_no_row_is_not_filled_in(tmp_path, line):
    with pytest.raises(UserError, match=r"Is this a (note|slip): line 42"):
        load(tmp_path, LABEL_FIRST + line, missing="mean", label="kind")
    assert len(load(tmp_path, LABEL_FIRST + "no,,", missing="mean", label="kind").train) == 41


def test_the_first_releases_guesses_need_no_answers(tmp_path):
    """It took the last column although there is a y, and `0.5` and `0.50` for one class."""
    content = "y,id,z\n" + "".join(f"{i % 3},{i},{['0.5', '0.50', '2'][i % 3]}\n" for i in ROWS)
    old = {"first_release": True, "task": "classification", "numeric_columns": "all"}
    data = load(tmp_path, content, **old)
    assert (data.train.inputs.shape, data.class_names) == ((40, 2), ("0.5", "2"))


def test_a_workbook_with_several_sheets_needs_the_name_of_one(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        PLAIN[:10].to_excel(book, sheet_name="May")
        PLAIN.to_excel(book, sheet_name="June")
    with pytest.raises(UserError, match=r"dataset\.sheet=May"):
        Table(path=path).load(tmp_path, 0)
    assert len(Table(path=path, sheet="June").load(tmp_path, 0).train) == 32


def test_a_table_of_words_alone_keeps_its_first_row(tmp_path):
    data = load(tmp_path, "p,x\ne,b\ne,x\np,b\n" * 3, categorical="one_hot", label="1")
    assert (len(data.train), data.class_names, data.warnings) == (12, ("e", "p"), ())


def test_one_message_lists_every_column_and_setting(tmp_path):
    frame = MESSY.assign(town=MESSY.town.mask(ROWS == 7, "?"))
    with pytest.raises(UserError) as refusal:
        load(tmp_path, frame)
    for part in ("line 6, column 'age'", "line 9, column 'town'", "'job'", "dataset.missing=drop"):
        assert part in str(refusal.value)
    assert "dataset.categorical=one_hot" in str(refusal.value)
    frame.loc[0, "label"] = None
    data = load(tmp_path, frame, categorical="one_hot", missing="drop")
    assert (len(data.train), data.facts["dropped"], data.classes) == (34, 6, 2)


def test_what_is_fitted_is_scikit_learns_on_the_training_split(tmp_path):
    order = np.random.RandomState(0).permutation(40)
    frame = MESSY.copy()
    frame.loc[order[-1], "job"] = "pilot"  # which training never sees
    options = {"test_fraction": 0.25, "val_fraction": 0.2, "missing": "mean"}
    data = load(tmp_path, frame, categorical="one_hot", **options)
    encoder = OneHotEncoder(handle_unknown="ignore", sparse_output=False)
    columns = make_column_transformer((SimpleImputer(), ["age"]), (encoder, ["job", "town"]))
    pipeline = make_pipeline(columns, StandardScaler()).fit(frame.iloc[order[:24]])
    ours = np.concatenate([split.inputs for split in data.splits.values()])
    assert_allclose(ours, pipeline.transform(frame.iloc[order]), atol=1e-6)


def test_timestamps_stay_apart_unless_the_first_release_stored_the_run(tmp_path):
    frame = PLAIN.assign(a=1_700_000_000 + 2 * ROWS)
    inputs = np.sort(load(tmp_path, frame).train.inputs[:, 0])
    assert_allclose(inputs, (ROWS - ROWS.mean()) / ROWS.std(), atol=1e-6)
    with pytest.raises(UserError, match=r"'a' .* float32 blurs"):
        load(tmp_path, frame, standardize=False)
    assert len(set(load(tmp_path, frame, first_release=True).train.inputs[:, 0])) == 2
    np.savez(tmp_path / "data.npz", X=frame[["a"]], y=ROWS % 2)
    assert len(set(Table(path=tmp_path / "data.npz").load(tmp_path, 0).train.inputs[:, 0])) == 32
    with pytest.raises(UserError, match=r"dataset.ignore=\['1'\] cannot apply"):
        Table(path=tmp_path / "data.npz", ignore=["1"]).load(tmp_path, 0)


def test_numbers_with_the_other_mark_are_not_categories(tmp_path):
    with pytest.raises(UserError, match=r"line 2, column 'b' has '0\.5', not a finite number"):
        load(tmp_path, "a;c;b;y\n" + "1,5;1,5;0.5;0\n2,5;1,5;0.25;1\n" * 5, categorical="one_hot")


def test_numeric_labels_follow_the_files_decimal_mark(tmp_path):
    content = "a;price\n1;1.200,5\n2;1.300\n3;7,25\n"
    assert sorted(load(tmp_path, content, standardize=False).train.targets) == [7.25, 1200.5, 1300]


@pytest.mark.parametrize("suffix", ["parquet", "xlsx", "arff"])
def test_other_formats_give_the_samples_of_the_csv(tmp_path, suffix):
    path, options = tmp_path / f"data.{suffix}", {"categorical": "one_hot", "missing": "mean"}
    if suffix == "arff":
        kinds = ["numeric", "{cook,clerk,4}", "string", "{0,1}"]
        head = "".join(f"@attribute {n} {k}\n" for n, k in zip(MESSY, kinds, strict=True))
        rows = MESSY.to_csv(index=False, header=False, na_rep="?")
        path.write_text(f"@relation r\n{head}@data\n{rows}")
    elif suffix == "xlsx":
        MESSY.to_excel(path, index=False, startrow=2, startcol=1)
    else:
        MESSY.to_parquet(path)
    data = Table(path=path, test_fraction=0, **options).load(tmp_path, 0)
    assert data.fingerprint() == load(tmp_path, MESSY, **options).fingerprint()
    path.write_bytes(path.read_bytes()[:70])
    with pytest.raises(UserError, match=f"data.{suffix}"):
        Table(path=path).load(tmp_path, 0)


def test_a_title_above_windows_line_ends(tmp_path):
    content = "A title\r\n\r\n" + MESSY.to_csv(index=False, lineterminator="\r\n")
    options = {"categorical": "one_hot", "missing": "drop"}
    assert load(tmp_path, content, **options).train.inputs.shape == (36, 6)


def test_an_oversized_file_is_refused_without_being_held(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "MAX_FILE_BYTES", 2**28)
    (tmp_path / "bomb.csv.gz").write_bytes(gzip.compress(b"1,0\n" * 2**20) * 70)
    tracemalloc.start()
    with pytest.raises(UserError, match=r"limit of 0\.25 GiB"):
        Table(path=tmp_path / "bomb.csv.gz").load(tmp_path, 0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**27


def test_regression_is_least_squares_in_the_targets_own_units(tmp_path, capsys, figures):
    frame = MESSY.drop(columns="label").assign(age=MESSY.age + 1.7e9)
    frame["price"] = 250_000.5 + 900 * MESSY.age.fillna(30) + 4000 * np.cos(ROWS)
    frame.to_csv(path := tmp_path / "houses.csv", index=False)
    settings = ["dataset.categorical=one_hot", "dataset.missing=mean", "model=linear"]
    settings += ["optimizer=gd", "optimizer.lr=0.4", "decay=none", "log_every=100"]
    summary = train(tmp_path / "run", "dataset=table", f"dataset.path={path}", *settings)
    printed = capsys.readouterr().out
    assert "40 samples (32 training, 8 test) with 6 features from houses.csv" in printed
    assert "The label is column price. Task: regression" in printed
    assert summary["data"]["label"] == "price"
    assert (tmp_path / "run" / "curves.png").read_bytes().startswith(b"\x89PNG")

    fitted, held_out = np.split(np.random.RandomState(0).permutation(40), [32])
    filled = MESSY.assign(age=MESSY.age.fillna(MESSY.age[fitted].mean()))
    inputs = pd.get_dummies(filled.drop(columns="label")).to_numpy(float)
    expected = inputs @ np.linalg.lstsq(inputs[fitted], frame.price[fitted], rcond=None)[0]
    error = np.sqrt(np.mean((expected - frame.price)[held_out] ** 2))
    assert summary["test_error"] == pytest.approx(error, rel=1e-4)
    assert summary["suboptimality"] < 1e-9
    run = snvrg.load_run(tmp_path / "run")
    for samples in (path, frame[frame.columns[::-1]], frame.to_numpy()[:, :3].tolist()):
        assert_allclose(run.predict(samples), expected, rtol=1e-5)
    with pytest.warns(UserWarning, match="'pilot', which training never saw"):
        run.predict([[1.7e9, "pilot", "Ulm"]])

    page = Report([tmp_path / "run"]).write(tmp_path / "report").read_text()
    assert "linear on houses.csv" in page
    assert "test RMSE" in page
    assert f">{error:.0f}<" in page
