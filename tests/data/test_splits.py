"""Which rows of a table are held out: copies, groups and times."""

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import dump_svmlight_file

from snvrg.data.libsvm import Libsvm
from snvrg.data.table import Table
from snvrg.errors import UserError

RANDOM = np.random.default_rng(0)
ROWS = np.arange(200)
FRAME = pd.DataFrame({"u": RANDOM.random(200), "v": RANDOM.random(200), "target": ROWS + 0.5})
TIMES = RANDOM.permutation(200) // 2
DAYS = pd.Timestamp("2023-12-01") + pd.to_timedelta(TIMES, "D")


def rows_in_splits(path, frame=None, reader=Table, **options):
    """The training, validation and test rows, which their targets tell."""
    if frame is not None:
        frame.to_parquet(path) if path.suffix == ".parquet" else frame.to_csv(path, index=False)
    if reader is Table:
        options["standardize"] = False
    data = reader(path=path, test_fraction=0.2, val_fraction=0.1, **options).load(path, 0)
    return [split.targets.astype(int) for split in data.splits.values()]


def are_apart(splits, keys):
    return sum(len(set(keys[rows])) for rows in splits) == len(set(keys))


@pytest.mark.parametrize("reader", [Table, Libsvm])
def test_copies_stay_together_and_rows_that_are_equal_by_chance_do_not(tmp_path, reader):
    def splits(features, **options):
        dump_svmlight_file(features, FRAME.target, str(tmp_path / "data"), zero_based=False)
        return rows_in_splits(tmp_path / "data", reader=reader, **options)

    at_random = np.random.RandomState(0).permutation(200).tolist()
    copies, few = RANDOM.random((40, 3))[ROWS % 40], np.c_[ROWS % 2, ROWS % 5 + 1]
    assert are_apart(splits(copies), ROWS % 40)
    assert list(map(len, splits(copies))) == [145, 15, 40]
    assert np.concatenate(splits(copies, equal_rows="independent")).tolist() == at_random
    assert np.concatenate(splits(few)).tolist() == at_random
    assert are_apart(splits(few, equal_rows="together"), ROWS % 10)


def test_a_group_stays_on_one_side_of_every_split(tmp_path):
    path, groups = tmp_path / "visits.csv", RANDOM.integers(30, size=200)
    frame = FRAME.assign(patient=[f"P{n}" for n in groups])
    splits = rows_in_splits(path, frame, group_by="patient")
    assert are_apart(splits, groups)
    assert list(map(len, splits)) == pytest.approx([144, 16, 40], abs=8)
    assert Table(path=path, group_by="patient").load(path, 0).input_shape == (2,)
    with pytest.raises(UserError, match=r"line 2, column 'patient' has 'P.*in one file"):
        rows_in_splits(path, group_by="patient", test_path=path)
    with pytest.raises(UserError, match=r"can be held out.*dataset.group_by"):
        rows_in_splits(path, frame.assign(patient="P1"), group_by="patient")
    frame.loc[3, "patient"] = None
    with pytest.raises(UserError, match="line 5, column 'patient' is empty"):
        rows_in_splits(path, frame, group_by="patient")
    assert 3 not in np.concatenate(rows_in_splits(path, group_by="patient", missing="mean"))


@pytest.mark.parametrize(
    ("name", "times"),
    [
        ("a.csv", 1_700_000_000 + TIMES),
        ("a.csv", DAYS),
        ("a.csv", DAYS.strftime("%d.%m.%Y")),
        ("a.csv", DAYS.strftime("%m/%d/%Y %H:%M")),
        ("a.parquet", DAYS),
    ],
    ids=range(5),
)
def test_the_latest_rows_are_held_out(tmp_path, name, times):
    splits = rows_in_splits(tmp_path / name, FRAME.assign(when=times), order_by="when")
    spans = [(TIMES[rows].min(), TIMES[rows].max()) for rows in splits]
    assert spans == [(0, 71), (72, 79), (80, 99)]


def test_groups_are_held_out_by_their_latest_rows(tmp_path):
    frame = FRAME.assign(when=ROWS, who=ROWS // 10)
    splits = rows_in_splits(tmp_path / "a.csv", frame, group_by="who", order_by="when")
    assert [rows.min() for rows in splits] == [0, 140, 160]


@pytest.mark.parametrize(
    ("column", "options", "message"),
    [
        (3600 * ROWS, {}, "dataset.order_by=date"),
        (["01/02/2024", "02/01/2024"] * 100, {"order_by": "date"}, "line 2.*day or the month"),
        ([*DAYS[1:], "soon"], {"order_by": "date"}, "line 201, column 'date' has 'soon'"),
    ],
    ids=range(3),
)
def test_an_unclear_order_is_refused(tmp_path, column, options, message):
    with pytest.raises(UserError, match=message):
        rows_in_splits(tmp_path / "a.csv", FRAME.assign(date=column), **options)
