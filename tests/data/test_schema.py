"""A column means one thing: in every row, in the test file, and in what is predicted."""

import csv
import gzip
import shutil
import tracemalloc
import warnings
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import snvrg
from snvrg.analysis.report import Report
from snvrg.data.table import Table
from snvrg.errors import UserError

from helpers import ROOT, resume, train

Z = np.random.default_rng(0).normal(size=(40, 3)).round(2)
TARGET = (Z @ [5, 1, -3] + 0.5).round(4)
LINEAR = ("dataset=table", "model=linear", "optimizer=lbfgs", "dataset.test_fraction=0")


def written(folder, content, name=None, **how):
    path = folder / (name or f"{len(list(folder.iterdir()))}.csv")
    path.write_text(content if isinstance(content, str) else content.to_csv(index=False, **how))
    return path


def load(path, **options):
    return Table(path=path, **{"test_fraction": 0, "standardize": False, **options}).load(path, 0)


def in_file_order(split):
    return split[np.random.RandomState(0).permutation(len(split)).argsort()]


def fit(path, *more):
    train(
        folder := path.with_suffix(".run"), *LINEAR, f"dataset.path={path}", "minimum=false", *more
    )
    return snvrg.load_run(folder)


CATEGORIES = (
    ["01", "1", "X1"],
    ["1.1", "1.10", "1.2"],
    ["Aa", "AA", "aa"],
    ["7", "average", "é b"],
)
FORMATS = ("comma", "semicolon", "tab", "gzip", "utf-16", "parquet", "xlsx", "arff")


def random_table(random, rows, width):
    """Its values. What marks a column's kind comes only in its last rows."""
    columns = {}
    for number in range(width):
        kind, late = number % 5 if number < 5 else 0, np.arange(rows) >= rows - 3
        if kind == 0:
            column = random.integers(-9, 99, rows)
        elif kind == 1:
            column = np.where(late, 1250.5, random.integers(1001, 9999, rows) / 1000)
        elif kind == 2:
            names = np.array(CATEGORIES[random.integers(4)], object)
            column = names[np.where(late, 2, random.integers(2, size=rows))]
        elif kind == 3:
            column = random.random(rows) < 0.5
        else:
            column = np.where(late, np.nan, random.integers(1, 500, rows) / 4)
        columns[f"c{number}"] = column
    return pd.DataFrame(columns)


def spell(frame, form, path, unit):
    """Write it as a program or a spreadsheet would."""
    if form == "parquet":
        return frame.to_parquet(path)
    if form == "xlsx":
        return frame.to_excel(path, index=False, engine="openpyxl")
    if form == "arff":
        kinds = {n: "numeric" if frame[n].dtype.kind in "if" else "string" for n in frame}
        head = "".join(f"@attribute {name} {kind}\n" for name, kind in kinds.items())
        rows = frame.to_csv(index=False, header=False, quoting=csv.QUOTE_NONNUMERIC, na_rep="?")
        return path.write_text(f"@relation r\n{head}@data\n" + rows.replace('"?"', "?"))
    marks = str.maketrans(",.", ".,") if form in ("semicolon", "utf-16") else {}
    text = frame.assign(
        c1=[f"{x:,.3f}".translate(marks) for x in frame.c1],
        c4=["NA" if x != x else unit.format(f"{x:.2f}".translate(marks)) for x in frame.c4],
    ).to_csv(index=False, sep={"semicolon": ";", "tab": "\t", "utf-16": "\t"}.get(form, ","))
    content = text.encode("utf-16" if form == "utf-16" else "utf-8")
    return path.write_bytes(gzip.compress(content, 1) if form == "gzip" else content)


@pytest.mark.parametrize("seed", range(len(FORMATS)))
def test_a_random_table_is_read_and_predicted_as_it_was_written(tmp_path, seed):
    """pandas' blocks have 16,384 rows at this width."""
    random, form = np.random.default_rng(seed), FORMATS[seed]
    frame = random_table(random, *((60, 6) if form in ("xlsx", "arff") else (17_000, 34)))
    classes = [*CATEGORIES, [False, True], [-1, 7], [0.5, 2.5]][random.integers(7)]
    classes = classes if form not in ("semicolon", "utf-16") else CATEGORIES[seed % 4]
    frame["label"] = pd.Series(classes)[(frame.c0.to_numpy() + 9) * len(classes) // 108].to_numpy()
    unit = ["{}", "${}", "{} €"][random.integers(3)]
    spell(frame, form, path := tmp_path / "table", unit)
    options = {"categorical_columns": ["c2"], "missing": "mean", "task": "classification"}

    data = load(path, **options)
    samples, features = in_file_order(data.train), frame.drop(columns="label")
    hot = pd.get_dummies(features.c2)
    expected = pd.concat([features.iloc[:, :2], hot, features.iloc[:, 3:]], axis=1).astype(float)
    assert_allclose(samples.inputs, expected.fillna(expected.mean()), rtol=1e-6)
    assert data.preparation["categories"] == {"c2": list(hot)}
    assert np.array(data.class_names)[samples.targets].tolist() == list(map(str, frame.label))

    settings = "dataset.categorical_columns=[c2] dataset.missing=mean dataset.task=classification"
    run = fit(path, *settings.split(), "passes=25")
    predicted = run.predict(path)
    assert (predicted == frame.label).mean() > 0.97
    for given in (frame[frame.columns[::-1]][-50:], features[-50:].to_numpy()):
        assert run.predict(given).tolist() == predicted[-50:].tolist()
    spell(frame[-50:], FORMATS[seed - 1], other := tmp_path / "other", unit)
    assert run.predict(other).tolist() == predicted[-50:].tolist()


def test_the_decimal_mark_is_decided_from_all_cells(tmp_path):
    start = "a;b;label\n" + "1;2;x\n3;4;y\n" * 600
    last = in_file_order(load(written(tmp_path, start + "1,250;0,5;x\n")).train).inputs[-1]
    assert last.tolist() == [1.25, 0.5]
    last = in_file_order(load(written(tmp_path, start + "1,250;0.5;x\n")).train).inputs[-1]
    assert last.tolist() == [1250, 0.5]
    with pytest.raises(UserError, match="thousands or decimals"):
        load(written(tmp_path, start + "1.250;5;x\n"))


def test_the_test_file_is_read_by_the_training_files_schema(tmp_path):
    rows = "01;1.250,5;a\n02;2,5;b\nX1;3;a\nX2;4;b\n" * 3
    for head, test in (
        ("code;w;label\n", "w;label;code\n1.250;a;01\n2;b;02\n"),
        ("", "01;1.250;a\n02;2;b\n"),
    ):
        options = {"test_path": written(tmp_path, test), "categorical": "one_hot", "label": "3"}
        data = load(written(tmp_path, head + rows), **options)
        assert data.test.inputs.tolist() == [[1, 0, 0, 0, 1250], [0, 1, 0, 0, 2]]


@pytest.mark.parametrize(
    ("labels", "options", "names", "question"),
    [
        ("1.1 1.10 1.2", {"task": "classification"}, "1.1 1.10 1.2", "quantities"),
        ("2 01 1", {}, "01 1 2", None),
        ("+1 1.0 -1", {}, "-1 1", None),
        ("9007199254740993 9007199254740992", {}, "9007199254740992 9007199254740993", None),
        ("Aa AA aa", {"task": "classification"}, "AA Aa aa", "both the classes"),
        ("poor good average", {}, "average good poor", None),
        ("5% 10%", {}, "10% 5%", None),
        ("0.5 2.5", {"categorical_columns": ["label"]}, "0.5 2.5", None),
    ],
)
def test_classes_stay_as_they_are_spelt(tmp_path, labels, options, names, question):
    rows = "".join(f"{i % 5},{label}\n" for i, label in enumerate(labels.split() * 6))
    path = written(tmp_path, "f,label\n" + rows)
    if question:
        with pytest.raises(UserError, match=question):
            load(path)
    assert load(path, **options).class_names == tuple(names.split())


def test_prices_and_percentages_are_numbers_in_one_unit(tmp_path):
    rows = "".join(f'"${1000 + i / 2:,.2f}",{i % 9 * 2.5}%,-€{i}\n' for i in range(30))
    data = load(written(tmp_path, "fee,rate,price\n" + rows))
    samples, i = in_file_order(data.train), np.arange(30)
    assert_allclose(samples.inputs, np.c_[1000 + i / 2, i % 9 * 0.025])
    assert (samples.targets.tolist(), data.warnings) == ((-i).tolist(), ())
    for row, message in (("€5,5%,€1", r"'€5', not a finite number in \$"), ("$5,5,€1", "in %")):
        with pytest.raises(UserError, match=f"line 32.*{message}"):
            load(written(tmp_path, "fee,rate,price\n" + rows + row))


def test_a_column_can_be_declared_a_category(tmp_path):
    path = written(tmp_path, "cyl,zip,label\n" + "4,01,a\n6,02,b\n" * 5 + "rotary,01,b\n")
    with pytest.raises(UserError, match=r"'rotary'.*dataset.categorical_columns"):
        load(path, categorical="one_hot")
    with pytest.raises(UserError, match=r"leading zeros.*categorical_columns=\[zip\]"):
        load(path, categorical_columns=["CYL"])
    data = load(path, categorical_columns=["cyl", "2"])
    assert data.preparation["categories"] == {"cyl": ["4", "6", "rotary"], "zip": ["01", "02"]}
    with pytest.raises(UserError, match="categorical_columns=colour is not a column"):
        load(path, categorical_columns=["colour"])


def test_a_declared_category_or_class_may_be_called_na(tmp_path):
    path = written(tmp_path, "land,label\n" + "NA,NA\nDE,EU\n" * 5)
    with pytest.raises(UserError, match=r"'land' has 'NA'.*dataset.categorical_columns"):
        load(path, categorical="one_hot")
    run = fit(path, "dataset.categorical_columns=[land,label]", "passes=5")
    assert run.predict(path).tolist() == ["NA", "EU"] * 5
    assert run.predict([["DE"], ["NA"]]).tolist() == ["EU", "NA"]
    with pytest.raises(UserError, match="is empty"):
        run.predict([[None]])


def test_a_parquet_index_may_be_the_label_and_booleans_match_any_spelling(tmp_path):
    frame = pd.DataFrame({"u": [1.5, 2.5], "sick": [True, False]})
    frame.set_index("sick").to_parquet(test := tmp_path / "test")
    data = load(written(tmp_path, "u,sick\n1,TRUE\n2,FALSE\n"), test_path=test, label="sick")
    assert (data.class_names, data.test.targets.tolist()) == (("FALSE", "TRUE"), [1, 0])


def test_arff_with_ranges_dates_and_many_attributes(tmp_path):
    wide = "".join(f"@attribute g{j} real\n" for j in range(17_000))
    head = "@attribute 'a date' date \"yyyy-MM-dd\"\n@ATTRIBUTE integer INTEGER [0,9]\n"
    rows = "".join(f"2020-01-0{i},{i}.5,{'1,' * 17_000}{'ab'[i % 2]}\n" for i in (1, 2))
    path = written(tmp_path, f"@relation r\n{head}{wide}@attribute class {{a,b}}\n@data\n{rows}")
    inputs = load(path, ignore=["a date"]).train.inputs
    assert (inputs.shape, sorted(inputs[:, 0])) == ((2, 17_001), [1.5, 2.5])


def test_a_cell_with_only_a_format_is_empty(tmp_path):
    sheet = (book := openpyxl.Workbook()).active
    for row in [("a", "label"), *((i / 2, "xy"[i % 2]) for i in range(1100))]:
        sheet.append(row)
    sheet["F1050"].number_format = sheet["A1200"].number_format = "0.00"
    book.save(tmp_path / "book.xlsx")
    assert load(tmp_path / "book.xlsx").train.inputs.shape == (1100, 1)


@pytest.mark.parametrize(
    ("row", "message"),
    [("{n},{text} {i}", "20,000 different labels"), ("u{i},{n}", "20,000 different texts")],
)
def test_a_long_text_or_an_id_gets_a_message_in_little_memory(tmp_path, row, message):
    texts = {7: "word " * 2000}
    rows = (row.format(i=i, n=i % 5, text=texts.get(i, "note")) for i in range(20_000))
    path = written(tmp_path, "\n".join(["a,label", *rows]))
    tracemalloc.start()
    with pytest.raises(UserError, match=message) as refusal:
        load(path, categorical="one_hot")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (peak < 30e6, len(str(refusal.value)) < 500) == (True, True)


def test_many_categories_stay_sparse_and_give_the_same_model(tmp_path, monkeypatch):
    frame = pd.DataFrame({"a": Z[:, 0], "town": [f"t{i % 13}" for i in range(40)], "y": TARGET})
    frame.loc[3, "town"] = frame.loc[5, "a"] = None
    settings = "dataset.categorical=one_hot", "dataset.missing=mean"
    dense = fit(written(tmp_path, frame), *settings)
    monkeypatch.setattr("snvrg.data.table.preparation.DENSE_UP_TO", 0)
    sparse = fit(written(tmp_path, frame), *settings)
    assert "nonzeros" in sparse.summary["data"].keys() - dense.summary["data"].keys()
    assert_allclose(sparse.predict(frame), dense.predict(frame), atol=0.01)


def predicts(run, samples, expected=TARGET[:2]):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        predicted = run.predict(samples)
    assert predicted.shape == expected.shape
    assert_allclose(predicted, expected, atol=0.01)


def test_names_that_are_numbers_stay_names(tmp_path):
    bands = pd.DataFrame(Z, columns=["410", "435", "560"])
    run = fit(written(tmp_path, bands.assign(target=TARGET)))
    for given in (bands[:2], bands[:2].iloc[:, ::-1], bands[:2].rename(columns=int)):
        predicts(run, given)
        predicts(run, written(tmp_path, given))
    with pytest.raises(UserError, match="lacks the column '560'"):
        run.predict(written(tmp_path, bands.rename(columns={"560": "561"})))

    frame = pd.DataFrame(np.c_[TARGET, Z])
    run = fit(written(tmp_path, frame), "dataset.header=true", "dataset.label=0")
    for given in (frame[:2], frame[:2][[3, 1, 2]], written(tmp_path, frame[:2][[1, 2, 3]]), Z[:2]):
        predicts(run, given)
    with pytest.raises(UserError, match="lacks the column '3'"):
        run.predict(frame[[0, 1, 2]])


@pytest.mark.parametrize("label", [0, 3])
def test_columns_without_names_keep_their_places(tmp_path, label):
    frame = pd.DataFrame(np.insert(Z, label, TARGET, 1))
    run = fit(written(tmp_path, frame, header=False), f"dataset.label={label + 1}")
    whole, features = frame[:2], frame[:2].drop(columns=label)
    for given in (whole, features, pd.DataFrame(Z[:2])):
        predicts(run, given)
        predicts(run, written(tmp_path, given))
        predicts(run, written(tmp_path, given, header=False))
    predicts(run, features.iloc[:, ::-1])
    predicts(run, whole.iloc[:, ::-1])
    for content in ("0,1,2\n1,1,1\n", "7\n1,1,1\n2,2,2\n", "-,-,-\n1,1,1\n"):
        with pytest.raises(UserError, match="line 1 may be a sample"):
            run.predict(written(tmp_path, content))
    predicts(run, written(tmp_path, "1,2,4\n1.5,1,1\n"), np.array([-4.5, 6]))
    for given in (pd.DataFrame(np.c_[Z, Z]), written(tmp_path, "1.5,2\n")):
        with pytest.raises(UserError, match="does not tell which is which"):
            run.predict(given)


def test_each_row_gets_a_prediction_or_an_error(tmp_path):
    path = written(tmp_path, pd.DataFrame(Z, columns=list("abc")).assign(target=TARGET))
    mean, run = TARGET.mean(), fit(path, "dataset.missing=mean", "dataset.missing_marks=[-,999]")
    marked = [["-", "-", 999], [1, 1, 1]]
    for given in (marked, written(tmp_path, pd.DataFrame(marked, columns=list("abc")))):
        predicts(run, given, np.array([mean, 3.5]))
    gaps = written(tmp_path, "a,b,c\n,,\n1,1,1\n\nNA,NA,NA\n,,\n")
    predicts(run, gaps, np.array([mean, 3.5, mean, mean]))
    predicts(run, written(tmp_path, ",,\n1,1,1\n"), np.array([mean, 3.5]))
    predicts(run, written(tmp_path, "# c,b,a\n1,1,2\n"), np.array([8.5]))
    for content in ("```csv\ntarget,a,b,c\n0,1,1,1\n```\n", "```\n1,1,1\n# checked\n```"):
        predicts(run, written(tmp_path, content), np.array([3.5]))
    with pytest.raises(UserError, match="sample 1, column 'a' is empty"):
        fit(shutil.copy(path, tmp_path / "drop.csv"), "dataset.missing=drop").predict(gaps)
    for content, message in (
        ("a,b,c\n1,1,1\n1,5,1,1\n", "more cells"),
        ("a,b,c,a\n1,2,3,4\n", "two"),
        ("a,c\n1,2\n", "lacks the column 'b'"),
        ("target,a,b,c\n0,1,1,1\nThe end\n", "'The end', which may be a note"),
    ):
        with pytest.raises(UserError, match=message):
            run.predict(written(tmp_path, content))


def test_one_feature_with_a_decimal_comma(tmp_path):
    frame = pd.DataFrame({"x": Z[:, 0], "target": 2 * Z[:, 0]})
    run = fit(written(tmp_path, frame, sep=";", decimal=","))
    for content in ("x\n1,250\n1.000\n", "1,250\n1.000\n", "target,x\n0,1.250\n0,1000\n"):
        assert_allclose(run.predict(written(tmp_path, content)), [2.5, 2000], rtol=1e-3)
    with pytest.raises(UserError, match="thousands or decimals"):
        run.predict(np.array([["1.125"]]))
    for content in ("x\n1\n\n2\n", 'x\n1\n""\n'):
        with pytest.raises(UserError, match="sample 2, column 'x' is empty"):
            run.predict(written(tmp_path, content))


def test_a_frames_numbers_find_their_categories_or_are_refused(tmp_path):
    rows = "01,1.1,1\n02,1.10,2\nX,1.2,4\n" * 4
    path = written(tmp_path, "code,version,target\n" + rows)
    run = fit(path, "dataset.categorical_columns=[code,version]", "dataset.task=regression")
    predicts(
        run, pd.DataFrame({"code": [1.0, 2.0], "version": ["1.1", "1.10"]}), np.array([1.0, 2])
    )
    with pytest.raises(UserError, match=r"'1.1' or '1.10'"):
        run.predict(pd.read_csv(path))


def test_a_run_of_version_0_2_predicts_although_it_merged_two_classes(tmp_path):
    """It has no header, the label first, equal numbers spelt apart, and rates as categories."""
    stored = shutil.copytree(ROOT / "tests" / "fixtures" / "format_2_table", tmp_path / "run")
    run, path = snvrg.load_run(stored), stored / "rates.csv"
    frame = pd.read_csv(path, header=None)
    for given in (path, frame, frame[[2, 1]], frame[[1, 2]].to_numpy()):
        assert (run.predict(given) == frame[0]).all()
    with pytest.raises(UserError, match="or earlier misread it, and load_run still opens"):
        resume(stored, f"dataset.path={path}", "epochs=31")


def test_a_run_of_version_0_3_goes_on_with_what_it_guessed(tmp_path):
    """It has an id as a feature, equal rows, a misspelt category, and grades as classes."""
    stored = shutil.copytree(ROOT / "tests" / "fixtures" / "format_3_guesses", tmp_path / "run")
    unresumed, path = shutil.copytree(stored, tmp_path / "other"), stored / "grades.csv"
    expected = (stored / "predicted.txt").read_text().split()
    assert snvrg.load_run(stored).predict(path).astype(str).tolist() == expected
    assert resume(stored, f"dataset.path={path}", "epochs=4")["epoch"] == 4
    assert len(Report([stored, unresumed]).studies) == 1


@pytest.mark.parametrize(
    "content",
    [
        "floors,w,label\n" + '"1,2",1.250,a\nnone,2.375,b\nall,3.125,a\n' * 4,
        "version;w;label\n" + "1.1;1,250;a\nbeta;2,375;b\nrc;3,125;a\n" * 4,
    ],
)
def test_categories_have_no_say_in_the_decimal_mark(tmp_path, content):
    inputs = load(written(tmp_path, content), categorical="one_hot").train.inputs
    assert set(inputs[:, -1]) == {1.25, 2.375, 3.125}


def test_a_workbooks_texts_and_typed_numbers_keep_their_values(tmp_path):
    frame = pd.DataFrame({"a": ["1,250", "2,5"], "b": [1.125, 2], "label": ["x", "y"]})
    frame.to_excel(tmp_path / "book.xlsx", index=False)
    frame.assign(b=[Decimal("1.125"), Decimal(2)]).to_parquet(tmp_path / "typed.parquet")
    for name in ("book.xlsx", "typed.parquet"):
        inputs = in_file_order(load(tmp_path / name, decimal="comma").train).inputs
        assert inputs.tolist() == [[1.25, 1.125], [2.5, 2]]


@pytest.mark.parametrize(
    "content",
    [
        "# u v label\n1.5 2 0\n3 4 1\n",
        "# u,v,label\n1.5,2,0\n3,4,1\n",
        "8\n" + "1.5,2,0\n3,4,1\n" * 4,
        "Test set\n" + "1.5,a\n2.5,b\n" * 2,
        "Test set;\n" + "1,5;a;\n2,5;b;\n" * 2,
        "3 1.250 \n4 2.375 \n",
        f"note,note,u,label\n{'x' * 200_000},,1,a\n,,2,b\n",
    ],
    ids=range(7),
)
def test_a_training_file_is_its_own_test_file(tmp_path, content):
    options = {"ignore": ["note"]} if "note" in content else {}
    data = load(path := written(tmp_path, content), test_path=path, **options)
    assert in_file_order(data.train).inputs.tolist() == data.test.inputs.tolist()


def test_a_test_files_labels_may_be_typed_or_have_another_name(tmp_path):
    path = written(tmp_path, "u,label\n1,1.0\n2,2.5\n")
    pd.read_csv(path).rename(columns={"label": "y"}).to_parquet(test := tmp_path / "test")
    data = load(path, test_path=test, task="classification")
    assert (data.class_names, data.test.targets.tolist()) == (("1.0", "2.5"), [0, 1])


def test_no_first_row_is_lost_and_no_doubtful_width_is_guessed(tmp_path):
    frame = pd.DataFrame({"id": range(40), "colour": ["red", "blue"] * 20, "x": Z[:, 0]})
    settings = "dataset.categorical=one_hot dataset.missing=mean dataset.ignore=[id]"
    run = fit(written(tmp_path, frame.assign(target=Z[:, 0])), *settings.split())
    with pytest.warns(UserWarning, match="never saw"):
        expected = run.predict([["teal", None], ["navy", None], ["red", 1]])
    predicts(run, written(tmp_path, "teal,\nnavy,\nred,1\n"), expected)
    with pytest.raises(UserError, match="sample 1, column 'colour' has 'Red'"):
        run.predict([["Red", 1]])
    predicts(run, [frame.iloc[0][::-1], frame.iloc[1][::-1]], Z[:2, 0])
    with pytest.raises(UserError, match="which is which"):
        run.predict(written(tmp_path, "red,1,9\n"))
    run = fit(written(tmp_path, pd.DataFrame(np.c_[Z, TARGET]), header=False))
    with pytest.raises(UserError, match="only the features"):
        run.predict(pd.DataFrame(Z, columns=list("uvw")).reset_index())
