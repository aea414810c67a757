import bz2
import gzip
import io
import zipfile

import numpy as np
import pytest
from sklearn.datasets import dump_svmlight_file

from snvrg.data.table import Table
from snvrg.errors import UserError

from helpers import train

CLEAN = "length,größe,kind\n" + "".join(
    f"{i / 4 - 1},{1000.5 + i},{['café', 'rose'][i % 2]}\n" for i in range(10)
)
FEATURES = np.array([[i / 4 - 1, 1000.5 + i] for i in range(10)], np.float32)
MARKDOWN = "".join(f"|{line.replace(',', '|')}|\n" for line in CLEAN.splitlines())
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, content, name="data.csv", **options):
    """The features in the file's order, their classes' names, and the dataset."""
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    data = Table(path=tmp_path / name, test_fraction=0, standardize=False, **options).load(
        tmp_path, 0
    )
    order = data.train.inputs[:, 0].argsort()
    return data.train.inputs[order], [data.class_names[i] for i in data.train.targets[order]]


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (CLEAN, {}),
        (CLEAN.encode("utf-8-sig"), {}),
        (CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"), {}),
        (CLEAN.encode("utf-16-be"), {"encoding": "utf-16-be"}),
        (CLEAN.encode("cp1252"), {"encoding": "cp1252"}),
        (EUROPEAN, {}),
        (EUROPEAN.replace(";10", ";1.0").replace("-", "−"), {}),
        ("sep=;\n" + EUROPEAN, {}),
        ("Flowers, measured in May\n\n" + CLEAN, {}),
        ("Flowers;;\n;;\n" + EUROPEAN.replace("rose\n", "rose\n;;\n\n"), {}),
        (CLEAN.replace("\n", ",,\n"), {}),
        (CLEAN + "\nMeasured in May\n", {}),
        (MARKDOWN.replace("\n", "\n|---|---|---|\n", 1), {}),
        (CLEAN.replace(",", " , "), {}),
        (CLEAN.replace(",", "  "), {}),
        (CLEAN.partition("\n")[2], {}),
        ("0,1,2\n" + CLEAN.partition("\n")[2], {}),
        (
            "".join(f"{i - 1 if i else ''},{line}\n" for i, line in enumerate(CLEAN.splitlines())),
            {},
        ),
        (gzip.compress(CLEAN.replace("\n", "\r").encode(), mtime=0), {}),
        (
            "length größe kind\n"
            + "".join(f'"{i}" {x.replace(",", " ")}\n' for i, x in enumerate(CLEAN.split()[1:])),
            {},
        ),
        ("400,410,kind\n" + CLEAN.partition("\n")[2], {}),
        (
            "% flowers\n@RELATION r\n@attribute length numeric\n@attribute 'größe' real\n"
            "@attribute kind {café,rose}\n@data\n" + CLEAN.partition("\n")[2],
            {},
        ),
        (CLEAN.replace("\n", ",x\n"), {"label": "kind", "ignore": ["x"]}),
    ],
)
def test_a_spreadsheets_csv_gives_the_same_samples(tmp_path, content, options):
    inputs, labels = read(tmp_path, content, **options)
    assert (inputs == FEATURES).all()
    assert labels == ["café", "rose"] * 5


def test_a_column_named_label_may_come_first(tmp_path):
    inputs, labels = read(
        tmp_path, "Label,a,b\n" + "".join(f"{i % 2 + 1},{i},7\n" for i in range(6))
    )
    assert inputs.tolist() == [[i, 7] for i in range(6)]
    assert labels == ["1", "2"] * 3


def test_none_is_a_class(tmp_path):
    assert set(read(tmp_path, CLEAN.replace("café", "None"))[1]) == {"None", "rose"}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode("cp1252"), "line 1.*dataset.encoding"),
        (CLEAN.replace("1003.5", "n/a"), "line 5, column 'größe' has 'n/a'"),
        (CLEAN.replace("1003.5", ""), "line 5, column 'größe' is empty"),
        (CLEAN.replace("1003.5", "1e99"), "line 5"),
        (CLEAN.replace("1003.5,rose", "1003.5"), "line 5, column 'kind' is empty"),
        (CLEAN.replace("1003.5", "1003,5"), "line 5"),
        (CLEAN + "3,4,Total\n", "row of totals"),
        ("a;y\n1.234;x\n2.345;z\n", "dataset.decimal"),
        (CLEAN.replace("1003.5,rose", "1003.5,NA"), "line 5, column 'kind' has 'NA'"),
        (CLEAN.replace("1003.5,rose", "1003.5, ? "), "line 5, column 'kind' has '\\?'"),
        (CLEAN.replace("1003.5", "10O3.5"), "line 5, column 'größe' has '10O3.5', not a finite"),
        ("a,b,c\nx,1,0\ny,2,1\n", "dataset.label=a"),
        (CLEAN.replace("café", "rose"), "1 different labels"),
        (CLEAN.partition("\n")[0], "no rows"),
        ("", "not a table"),
        (b"PK\x03\x04rest", "workbook"),
        ("1 1:0.5\n-1 2000000000:1\n", "limit of 8 GiB"),
        ("1 1:0.5\n-1 2:x\n", "line 2, is not valid LIBSVM"),
        ("1 1:0.5\n" * 76 + "1 3:1 2:1\n" + "1 1:0.5\n" * 30, "line 77, is not valid LIBSVM"),
        ("1 1:0.5\n-1 2:nan\n", "line 2, is not valid LIBSVM"),
        ("0,3 1:0.5\n1 2:1\n", "multilabel"),
        ("0 qid:1 1:0.5\n1 qid:1 2:1\n", "ranking"),
        ('[{"a": 1, "y": 0},\n{"a": 2, "y": 1}]', "is JSON"),
        (b"\x89HDF\r\n\x1a\n", "convert it to CSV"),
        (gzip.compress(b"X\n\0\0\0\3", mtime=0), "not text"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 1\n1 1 1\n", "Matrix Market"),
    ],
)
def test_a_doubtful_file_is_refused_with_its_cause(tmp_path, content, message):
    with pytest.raises(UserError, match=f"data.csv.*{message}"):
        read(tmp_path, content)


@pytest.mark.parametrize("labels", [[-1, 1], [1, 2], [2, 10]])
@pytest.mark.parametrize("zero_based", [True, False])
def test_libsvm(tmp_path, labels, zero_based):
    file = io.BytesIO()
    dump_svmlight_file(FEATURES, labels * 5, file, zero_based=zero_based)
    inputs, names = read(tmp_path, bz2.compress(file.getvalue()), "a9a.bz2")
    assert (inputs == FEATURES).all()
    assert names == [str(label) for label in labels] * 5


def test_a_test_file_shares_the_width_the_classes_and_the_scaling(tmp_path):
    (tmp_path / "train").write_text("+1 1:1 3:1\n-1 1:3 3:1\n")
    (tmp_path / "test").write_text("1 1:4\n")
    data = Table(path=tmp_path / "train", test_path=tmp_path / "test").load(tmp_path, 0)
    assert (data.test.inputs.tolist(), data.test.targets.tolist()) == ([[2, 0, -1]], [1])


def npz(**arrays):
    file = io.BytesIO()
    np.savez_compressed(file, **arrays)
    return file.getvalue()


def test_npz(tmp_path):
    inputs, labels = read(tmp_path, npz(X=FEATURES, y=["b", "a"] * 5), "data.npz")
    assert (inputs == FEATURES).all()
    assert labels == ["b", "a"] * 5
    images = np.zeros((4, 5, 6), np.uint8)
    (tmp_path / "keras.npz").write_bytes(
        npz(x_train=images, y_train=[0, 1] * 2, x_test=images[:1], y_test=[1])
    )
    data = Table(path=tmp_path / "keras.npz").load(tmp_path, 0)
    assert (data.input_shape, len(data.train), len(data.test)) == ((1, 5, 6), 4, 1)


def claiming_a_terabyte():
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name in ("X.npy", "y.npy"):
            with archive.open(name, "w") as member:
                header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
                np.lib.format.write_array_header_1_0(member, header)
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (npz(X=FEATURES, y=np.array([None] * 10)), "pickled"),
        (npz(a=FEATURES), "holds a"),
        (npz(X=FEATURES, y=np.eye(10)), "one label each"),
        (npz(X=FEATURES * np.nan, y=[0, 1] * 5), "sample 1"),
        (npz(X=FEATURES, y=[0, 1] * 5)[:200], "damaged"),
        (claiming_a_terabyte(), "limit of 8 GiB"),
    ],
    ids=range(6),
)
def test_a_bad_npz_is_named(tmp_path, content, message):
    with pytest.raises(UserError, match=f"data.npz.*{message}"):
        read(tmp_path, content, "data.npz")


def test_a_table_trains(tmp_path):
    points = np.random.default_rng(0).normal(size=(400, 2))
    (tmp_path / "data.csv").write_text(
        "".join(f"{a},{b},{'up' if a > b else 'down'}\n" for a, b in points)
    )
    summary = train(
        tmp_path / "run", "dataset=table", f"dataset.path={tmp_path / 'data.csv'}", "passes=20"
    )
    assert summary["test_error"] < 0.1
    assert list(summary["class_names"]) == ["down", "up"]
