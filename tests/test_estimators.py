"""The estimators against scikit-learn's Newton solver, and against its own checks."""

import math
import subprocess
import sys
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse
import sklearn
import torch
from sklearn import datasets, linear_model
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import brier_score_loss, f1_score, log_loss, make_scorer
from sklearn.model_selection import GroupKFold, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import snvrg
from snvrg.estimators import LogisticRegression, LogisticRegressionCV, costs
from snvrg.solvers import auto, layer_sums, preconditioner, snapshot

pytestmark = pytest.mark.filterwarnings(
    "error::sklearn.exceptions.ConvergenceWarning", "ignore::FutureWarning"
)


def problem(classes=3, size=400, width=6, density=1.0, seed=0):
    """Uneven classes, on features of uneven sizes that are not centred."""
    random = np.random.default_rng(seed)
    X = (random.normal(size=(size, width)) + 0.5) * (random.random((size, width)) < density)
    scores = X @ random.normal(size=(width, classes)) / (width * density) ** 0.5
    y = (scores + np.arange(classes) / 2 + random.gumbel(size=scores.shape)).argmax(1)
    return X * np.logspace(-0.5, 0.5, width), y


def newton(kind=linear_model.LogisticRegression, *data, fit=None, **settings):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return kind(solver="newton-cholesky", tol=1e-12, **settings).fit(*data, **fit or {})


def assert_same_fit(ours, theirs, tolerance=1e-6):
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=tolerance)
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_, atol=tolerance)


def compare(X, y, weights=None, tolerance=1e-6, **settings):
    ours = LogisticRegression(tol=1e-9, **settings).fit(X, y, weights)
    theirs = newton(linear_model.LogisticRegression, X, y, weights, **settings)
    assert_same_fit(ours, theirs, tolerance)
    return ours, theirs


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("estimator", [LogisticRegression(), LogisticRegressionCV(Cs=2, cv=3)])
def test_scikit_learns_checks(estimator):
    results = check_estimator(estimator, on_fail=None)
    assert {e["check_name"]: e["exception"] for e in results if e["status"] == "failed"} == {}
    assert sum(each["status"] == "passed" for each in results) > 55


@pytest.mark.parametrize("classes", [2, 4])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(
    "settings",
    [{}, {"C": 1e-3}, {"C": np.inf}, {"fit_intercept": False}, {"class_weight": "balanced"}],
)
def test_it_has_newtons_coefficients_and_predictions(classes, form, settings):
    X, y = problem(classes, density=0.7)
    X, y = form(X), np.array(["d", "a", "c", "b"])[y]
    ours, theirs = compare(X, y, np.arange(400) % 4 / 7, **settings)
    assert (ours.predict(X) == theirs.predict(X)).all()
    for method in ("decision_function", "predict_proba", "predict_log_proba"):
        np.testing.assert_allclose(getattr(ours, method)(X), getattr(theirs, method)(X), atol=1e-5)


@pytest.mark.parametrize(
    ("classes", "width", "form"),
    [
        (2, 330, np.asarray),
        (2, 330, scipy.sparse.csr_matrix),
        (9, 40, np.asfortranarray),
        (9, 40, scipy.sparse.csr_matrix),
    ],
)
def test_variance_reduction_has_them_too_on_samples_sorted_by_class(
    classes, width, form, monkeypatch
):
    monkeypatch.setattr(costs, "LEAST_PASSES", math.inf)
    X, y = problem(classes, 4500, width, 0.3)
    order = y.argsort()
    weights = np.random.default_rng(0).exponential(size=len(y))
    ours, _ = compare(form(X[order]), y[order], weights, 1e-5, C=0.1, class_weight={0: 3})
    assert ours.n_passes_ % 1  # Newton's method takes only whole passes


def test_many_classes_are_not_overfitted_by_the_first_snapshots(monkeypatch):
    monkeypatch.setattr(costs, "LEAST_PASSES", math.inf)
    random = np.random.default_rng(0)
    y = random.integers(150, size=4500)
    X = (random.normal(size=(4500, 64)) + random.normal(size=(150, 64))[y] / 3).astype("f4")
    X *= np.logspace(0.5, -1, 64, dtype="f4")
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        early = LogisticRegression(max_iter=1).fit(X, y)
    assert log_loss(y, early.predict_proba(X)) < 0.7 * np.log(150)
    assert LogisticRegression().fit(X, y).n_passes_ < 45


@pytest.mark.parametrize("classes", [2, 5])
def test_few_samples_of_many_features_take_no_large_eigenvectors(classes, monkeypatch):
    sizes, eigh = [], torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda a: sizes.append(len(a)) or eigh(a))
    X, y = problem(classes, size=40, width=400)
    basis = np.linalg.qr(X.T)[0]  # the solution lies in the span of the rows
    expected = newton(linear_model.LogisticRegression, X @ basis, y).coef_ @ basis.T
    np.testing.assert_allclose(LogisticRegression().fit(X, y).coef_, expected, atol=1e-3)
    assert sizes == []
    monkeypatch.setattr(costs, "LEAST_PASSES", math.inf)
    np.testing.assert_allclose(LogisticRegression(tol=1e-9).fit(X, y).coef_, expected, atol=1e-6)
    assert 0 < max(sizes) <= 40


def test_a_head_start_that_is_too_slow_hands_over_within_max_iter():
    X, y = problem(4, size=600, width=100)
    X = X @ (np.logspace(1, -3, 100)[:, None] * scipy.linalg.orth(X.T).T)
    ours = LogisticRegression(C=1e4).fit(X, y)
    theirs = newton(linear_model.LogisticRegression, X, y, C=1e4)
    assert ours.n_iter_ < 100
    np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=0.01)


def test_many_chunks_give_the_same_fit_and_leave_few_parts_in_memory(monkeypatch):
    counts, build = [], preconditioner._factor

    def watched(block, sums, *others):
        counts.append(len(sums.rows))
        return build(block, sums, *others)

    monkeypatch.setattr(preconditioner, "_factor", watched)
    monkeypatch.setattr(costs, "LEAST_PASSES", math.inf)
    monkeypatch.setattr("snvrg.objectives.per_sample.matrix.HOST_CHUNK", 1)  # 512 rows at a time
    compare(*problem(10, size=20_000, width=40))
    assert 1 < max(counts) <= 32


def test_many_samples_of_many_classes_keep_no_output_gradients(monkeypatch):
    kept, take = [], auto.take_snapshot

    def watched(*arguments, **options):
        found = take(*arguments, **options)
        kept.extend(each.numel() for each in found[0].output_grads or ())
        return found

    monkeypatch.setattr(auto, "take_snapshot", watched)
    monkeypatch.setattr(costs, "LEAST_PASSES", math.inf)
    monkeypatch.setattr(snapshot, "MOST_KEPT", 25_000)
    compare(*problem(10, size=5000, width=40), tolerance=1e-5)  # the rarest class is all but flat
    assert kept == [20_480]  # those of the first snapshot, which is small


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_many_uneven_classes_each_get_a_step_of_their_own(fit_intercept, monkeypatch):
    monkeypatch.setattr(costs, "LEAST_PASSES", math.inf)
    monkeypatch.setattr(layer_sums, "MANY_CLASSES" if fit_intercept else "MANY_OUTPUTS", 4)
    X, y = problem(10, size=5000, width=40)
    ours, _ = compare(X, y, tolerance=1e-5, fit_intercept=fit_intercept)
    monkeypatch.setattr(preconditioner, "_trace", lambda _: torch.zeros(()))  # all classes alike
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        alike = LogisticRegression(tol=1e-9, fit_intercept=fit_intercept).fit(X, y)
    assert ours.n_passes_ < 0.7 * alike.n_passes_


def watch_preconditioners(monkeypatch):
    built, build = [], preconditioner.Preconditioner.of

    def watched(*arguments):
        built.append(build(*arguments))
        return built[-1]

    monkeypatch.setattr(preconditioner.Preconditioner, "of", watched)
    monkeypatch.setattr(costs, "LEAST_PASSES", math.inf)
    return built


def test_each_classs_own_centre_brings_the_preconditioner_nearer_to_the_hessian(monkeypatch):
    random = np.random.default_rng(0)
    y = random.integers(20, size=4000)
    X = random.normal(size=(4000, 24)) + 0.6 * random.normal(size=(20, 24))[y]
    X -= X.mean(0)
    p = newton(linear_model.LogisticRegression, X, y).predict_proba(X)
    rows = np.column_stack([X, np.ones(len(X))])
    mixed = (p[:, :, None] * rows[:, None]).reshape(len(X), -1)
    hessian = scipy.linalg.block_diag(*[(rows.T * each) @ rows for each in p.T]) - mixed.T @ mixed
    hessian += np.diag(np.tile([1.0] * 24 + [0.0], 20))
    changes = np.kron(scipy.linalg.null_space(np.ones((1, 20))), np.eye(25))  # but the common one
    built = watch_preconditioners(monkeypatch)

    def condition_number():
        LogisticRegression().fit(X, y)
        solve = built[-1].factors[0].solve
        columns = [solve(torch.tensor(each).view(20, 25)).flatten() for each in changes.T]
        inverse = torch.stack(columns).numpy() @ changes
        np.testing.assert_allclose(inverse, inverse.T, atol=1e-9)
        values = np.linalg.eigvals(inverse @ changes.T @ hessian @ changes).real
        return values.max() / values.min()

    centred = condition_number()
    monkeypatch.setattr(preconditioner, "_centres", lambda *_: None)
    assert 1 < centred < 0.3 * condition_number()


def test_near_values_of_c_share_a_preconditioner_and_far_ones_do_not(monkeypatch):
    X, y = problem(5, size=3000, width=80)
    built, rows = watch_preconditioners(monkeypatch), np.arange(3000)

    def builds(Cs):
        built.clear()
        model = LogisticRegressionCV(
            Cs=Cs, cv=[(rows, rows)], refit=False, use_legacy_attributes=False, tol=1e-6
        )
        path = model.fit(X, y).coefs_paths_[0, 0]
        for C, found in list(zip(Cs, path, strict=True))[::5]:
            expected = newton(linear_model.LogisticRegression, X, y, C=C).coef_
            np.testing.assert_allclose(found[:, :-1], expected, atol=1e-3)
        return len(built)

    assert builds(np.logspace(0, 1, 21)) < 15
    assert builds(np.logspace(-5, 0, 6)) >= 6


@pytest.mark.skipif(torch.__version__ < "2.3", reason="snvrg.compat needs the compiler there")
def test_a_first_fit_does_not_wait_for_torchs_compiler():
    code = (
        "import sys, snvrg.estimators as e; e.LogisticRegression().fit([[0], [1]], [0, 1]); "
        "print('torch._dynamo' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def test_a_path_may_have_values_of_c_that_are_all_but_equal():
    X, y = problem(3, size=60, width=150)
    Cs, rows = [1, 1 + 1e-13, 10], np.arange(60)
    path = LogisticRegressionCV(Cs=Cs, cv=[(rows, rows)], use_legacy_attributes=False).fit(X, y)
    expected = newton(linear_model.LogisticRegression, X, y, C=10).coef_
    np.testing.assert_allclose(path.coefs_paths_[0, 0, -1, :, :-1], expected, atol=0.01)


def test_wide_sparse_data():
    X, y = problem(3, 300, 2500, 0.01)
    X = scipy.sparse.csr_matrix(X)
    theirs = linear_model.LogisticRegression(solver="newton-cg", tol=1e-10).fit(X, y)
    assert_same_fit(LogisticRegression(tol=1e-8).fit(X, y), theirs, 1e-4)


@pytest.mark.parametrize("name", ["iris", "wine", "breast_cancer", "digits"])
def test_the_defaults_solve_unscaled_data(name):
    X, y = getattr(datasets, f"load_{name}")(return_X_y=True)
    theirs = newton(linear_model.LogisticRegression, X, y)

    def loss(model):
        logs = model.predict_log_proba(X)[np.arange(len(y)), y]
        return (np.square(model.coef_).sum() / 2 - logs.sum()) / len(y)

    for dtype in np.float32, np.float64:
        ours = LogisticRegression().fit(X.astype(dtype), y)
        assert loss(ours) - loss(theirs) < 1e-5
        assert ours.coef_.dtype == ours.predict_proba(X.astype(dtype)).dtype == dtype


def test_a_sparse_matrix_may_repeat_an_entry_and_have_any_order():
    X, y = problem(2)
    columns, pointers = np.tile([5, 4, 3, 2, 1, 0, 0], 400), np.arange(401) * 7
    values = (X[:, [5, 4, 3, 2, 1, 0, 0]] * [1, 1, 1, 1, 1, 0.5, 0.5]).ravel()
    matrix = scipy.sparse.csr_array((values, columns, pointers))
    ours, dense = (LogisticRegression().fit(each, y) for each in (matrix, X))
    assert_same_fit(ours, dense, 1e-10)
    assert (matrix.indices == columns).all()


@pytest.mark.parametrize(
    ("form", "dtype"),
    [("C", "f4"), ("C", "f8"), ("F", "f8"), ("map", "f4"), ("frame", "f4"), ("reversed", "f8")],
)
def test_dense_input_is_neither_copied_nor_changed(form, dtype, tmp_path, monkeypatch):
    monkeypatch.setattr("snvrg.objectives.per_sample.matrix.HOST_CHUNK", 2**16)
    X, y = problem(2, 20_000, 100)
    X = X.astype(dtype)
    np.save(tmp_path / "X.npy", X)
    given = {
        "C": X.copy,
        "F": lambda: np.asfortranarray(X),
        "map": lambda: np.load(tmp_path / "X.npy", mmap_mode="r"),
        "frame": lambda: pd.DataFrame(X),
        "reversed": lambda: X[::-1].copy()[::-1],
    }[form]()
    expected = LogisticRegression().fit(X, y)
    tracemalloc.start()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = LogisticRegression().fit(given, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes / 2
    assert np.array_equal(given, X)
    assert_same_fit(model, expected, 1e-3)


def test_a_warm_start_goes_on_and_leaves_the_old_coefficients_alone():
    X, y = problem(9, 3000, 40)
    model, cold = LogisticRegression(warm_start=True, max_iter=1), LogisticRegression().fit(X, y)
    errors = []
    for _ in range(3):
        with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
            errors.append(model.fit(X, y).coef_)
        assert model.n_iter_.tolist() == [1]
    errors = [abs(each - cold.coef_).max() for each in errors]
    assert errors[0] > errors[1] > errors[2]
    model.set_params(max_iter=100).fit(X, y)
    assert model.sparsify().fit(X, y).n_passes_ < cold.n_passes_ / 2
    with pytest.raises(ValueError, match=r"\(9, 40\), but this data needs \(9, 5\)"):
        model.fit(X[:, :5], y)


def test_separable_classes_without_a_penalty_are_a_failure_for_both_libraries():
    X = np.linspace(-1, 1, 40)[:, None]
    with pytest.warns(snvrg.ConvergenceWarning, match="no minimum.*a finite C") as caught:
        model = LogisticRegression(C=np.inf).fit(X, X[:, 0] > 0)
    assert issubclass(caught[0].category, ConvergenceWarning)
    assert caught[0].filename == __file__
    assert model.score(X, X[:, 0] > 0) == 1


def test_it_depends_neither_on_torchs_state_nor_changes_it(monkeypatch):
    monkeypatch.setattr(costs, "LEAST_PASSES", math.inf)  # so that it draws batches
    X, y = problem(9, 1000, 40)
    state, first = torch.get_rng_state(), LogisticRegression().fit(X, y)
    with torch.inference_mode(), torch.autocast("cpu"):
        assert_same_fit(LogisticRegression().fit(X, y), first, 0)
    assert torch.get_rng_state().equal(state)
    assert (LogisticRegression(random_state=1).fit(X, y).coef_ != first.coef_).any()


@pytest.mark.parametrize("scaling", [1, 0.2])
@pytest.mark.parametrize("width", [6, 400])
def test_liblinear_penalises_the_intercept(width, scaling):
    X, y = problem(classes=2, width=width)
    settings = {"solver": "liblinear", "C": 0.01, "intercept_scaling": scaling, "tol": 1e-9}
    theirs = linear_model.LogisticRegression(**settings).fit(X, y)
    assert_same_fit(LogisticRegression(**settings).fit(X, y), theirs)
    del settings["C"]
    assert_same_fit(LogisticRegressionCV(Cs=[0.01], cv=2, **settings).fit(X, y), theirs)


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (LogisticRegression("l1"), "lbfgs supports only"),
        (LogisticRegression("none"), "'penalty' parameter"),
        (LogisticRegression(C=0), "'C' parameter"),
        (LogisticRegression(C=np.nan), "'C' parameter"),
        (LogisticRegression(tol=-1), "tol"),
        (LogisticRegression(solver="adam"), "'solver' parameter"),
        (LogisticRegression(device="gpu"), "device='gpu' cannot be used"),
        (LogisticRegression(class_weight={0: -1}), "must not be negative"),
        (LogisticRegressionCV(Cs=0), "'Cs' parameter"),
        (LogisticRegressionCV(Cs=[1, -1]), "Cs must be"),
    ],
)
def test_a_wrong_setting_is_named(estimator, message):
    with pytest.raises(ValueError, match=message):
        estimator.fit(*problem())


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize(
    "settings",
    [
        {"scoring": "neg_log_loss", "use_legacy_attributes": False},
        {"scoring": "neg_brier_score", "refit": False, "l1_ratios": (0,)},
        {"class_weight": "balanced", "fit_intercept": False, "cv": KFold(3)},
    ],
)
def test_cross_validation_has_scikit_learns_attributes(classes, settings):
    X, y = problem(classes)
    data = X, np.array(["no", "yes", "perhaps"])[y], np.arange(400) % 3 + 0.5
    settings = {"Cs": [1, 1e-3, 0.05, 100], "use_legacy_attributes": True, **settings}
    ours = LogisticRegressionCV(tol=1e-9, **settings).fit(*data)
    theirs = newton(linear_model.LogisticRegressionCV, *data, **settings)
    assert_same_fit(ours, theirs)
    for name in ("C_", "Cs_", "scores_", "coefs_paths_"):
        found, expected = getattr(ours, name), getattr(theirs, name)
        if isinstance(expected, dict):
            assert list(found) == list(expected)
            found, expected = list(found.values()), list(expected.values())
        assert np.shape(found) == np.shape(expected)
        np.testing.assert_allclose(found, expected, atol=1e-5)
    assert ours.n_iter_.shape == theirs.n_iter_.shape


OWN_LOG_LOSS = make_scorer(log_loss, greater_is_better=False, response_method="predict_proba")


@pytest.mark.filterwarnings("ignore:Note that pos_label")
@pytest.mark.parametrize("names", [[1, 2], ["no", "yes"]])
@pytest.mark.parametrize(
    "scorer",
    [
        make_scorer(f1_score, average="macro"),
        make_scorer(brier_score_loss, greater_is_better=False, response_method="predict_proba"),
        OWN_LOG_LOSS,
    ],
)
def test_a_users_scorer_gives_scikit_learns_scores(scorer, names):
    X, y = problem(2)
    data, before = (X, np.array(names)[y]), dict(scorer._kwargs)
    settings = {"Cs": [1e-2, 1], "cv": 3, "scoring": scorer}
    ours = LogisticRegressionCV(tol=1e-9, **settings).fit(*data)
    theirs = newton(linear_model.LogisticRegressionCV, *data, **settings)
    np.testing.assert_allclose(ours.scores_[names[1]], theirs.scores_[names[1]], atol=1e-6)
    assert scorer._kwargs == before


@pytest.mark.parametrize("scoring", ["neg_log_loss", OWN_LOG_LOSS])
def test_a_fold_may_lack_a_class(scoring):
    X, y = problem()
    y[(y == 0) & (np.arange(400) > 100)] = 1
    model = LogisticRegressionCV(Cs=3, cv=KFold(3), scoring=scoring).fit(X, y)
    assert np.isfinite(model.scores_[0]).all()
    assert model.score(X, y) == pytest.approx(model.predict_log_proba(X)[range(400), y].mean())


def test_groups_reach_the_splitter_in_a_pipeline_of_data_frames():
    X, y = problem()
    X, groups = pd.DataFrame(X, columns=list("abcdef")), np.arange(400) % 7
    splits = list(GroupKFold(3).split(X, y, groups))

    def fitted(cv, **params):
        scaler = StandardScaler().set_output(transform="pandas")
        return make_pipeline(scaler, LogisticRegressionCV(Cs=3, cv=cv)).fit(X, y, **params)[-1]

    with sklearn.config_context(enable_metadata_routing=True):
        routed = fitted(GroupKFold(3), groups=groups)
    assert np.array_equal(routed.scores_[0], fitted(splits).scores_[0])
    assert routed.feature_names_in_.tolist() == list("abcdef")
    with pytest.raises(ValueError, match="enable_metadata_routing"):
        LogisticRegressionCV().fit(X, y, groups=groups)


def test_scikit_learns_own_defaults_are_accepted_and_a_nan_score_is_left_out():
    X, y = problem(2)
    defaults = linear_model.LogisticRegressionCV(Cs=3).get_params()
    ours = LogisticRegressionCV(Cs=3).fit(X, y)
    assert_same_fit(LogisticRegressionCV(**defaults).fit(X, y), ours, 0)
    splits = [*KFold(3).split(X), (np.arange(400), np.flatnonzero(y))]
    with pytest.warns(UserWarning, match="Only one class"):
        model = LogisticRegressionCV(cv=iter(splits), scoring="roc_auc").fit(X, y)
    assert model.C_ == LogisticRegressionCV(cv=splits[:3], scoring="roc_auc").fit(X, y).C_


@pytest.mark.parametrize(("classes", "width"), [(2, 5), (8, 45)])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_columns_offset_and_scale_change_neither_the_fit_nor_its_cost(
    classes, width, form, dtype
):
    X, y = problem(classes, 1500, width)
    steps = np.round(X[:, 0] * 12)  # which float32 holds exactly at each offset below
    fits = []
    for offset, scale in (0, 2), (20240600, 2), (2**30, 2**23), (0, 2**60):
        given = form(np.column_stack([offset + scale * steps, X[:, 1:]]).astype(dtype))
        model = LogisticRegression().fit(given, y)
        fits.append((model.predict_proba(given), model.n_passes_))
    for probabilities, passes in fits[1:]:
        np.testing.assert_allclose(probabilities, fits[0][0], atol=1e-2)
        assert abs(passes - fits[0][1]) < 2.5


def test_they_have_scikit_learns_classes_and_defaults():
    for ours in (LogisticRegression(), LogisticRegressionCV()):
        original = getattr(linear_model, type(ours).__name__)
        assert isinstance(ours, original)
        assert isinstance(ours, LogisticRegression)
        assert ours.get_params().items() >= original().get_params().items()


@pytest.mark.parametrize(
    ("name", "settings", "weights"),
    [
        ("LogisticRegression", {"penalty": "l1", "l1_ratio": 1, "solver": "liblinear"}, None),
        ("LogisticRegression", {"penalty": "elasticnet", "l1_ratio": 0.5, "solver": "saga"}, None),
        ("LogisticRegression", {}, np.where(np.arange(400) == 0, -0.1, 1)),
        (
            "LogisticRegressionCV",
            {"penalty": "elasticnet", "l1_ratios": [0, 1], "solver": "saga", "Cs": [0.1], "cv": 2},
            None,
        ),
    ],
)
def test_what_our_solver_does_not_do_is_scikit_learns_fit(name, settings, weights):
    X, y = problem(2)
    ours = getattr(snvrg.estimators, name)(random_state=0, **settings).fit(X, y, weights)
    theirs = getattr(linear_model, name)(random_state=0, **settings).fit(X, y, weights)
    assert_same_fit(ours, theirs, 0)
    assert (ours.predict_proba(X) == theirs.predict_proba(X)).all()


def test_the_solver_auto_suits_any_penalty():
    X, y = problem(2)
    model = LogisticRegression(solver="auto", C=0.01, random_state=0).fit(X, y)
    assert model.coef_.all()
    model.set_params(penalty="l1", l1_ratio=1).fit(X, y)
    assert not model.coef_.all()
    assert (model.solver, hasattr(model, "n_passes_")) == ("auto", False)


def test_a_logarithm_stays_finite_where_the_probability_is_zero():
    X, y = problem(2)
    model = LogisticRegression().fit(X, y)
    far = 1e4 * X[:20]
    np.testing.assert_allclose(
        model.predict_log_proba(far).min(1), -abs(model.decision_function(far)), atol=1e-6
    )


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("model", [LogisticRegression(), LogisticRegressionCV(Cs=2, cv=2)])
def test_an_onnx_export_predicts_the_same(model, classes):
    skl2onnx = pytest.importorskip("skl2onnx")
    from onnx.reference import ReferenceEvaluator

    X, y = problem(classes)
    X = X.astype(np.float32)
    pipeline = make_pipeline(StandardScaler(), model).fit(X, y)
    graph = skl2onnx.to_onnx(pipeline, X[:1], options={"zipmap": False})
    labels, probabilities = ReferenceEvaluator(graph).run(None, {"X": X})
    assert (labels == pipeline.predict(X)).all()
    np.testing.assert_allclose(probabilities, pipeline.predict_proba(X), atol=1e-5)
