import numpy as np
import pytest
import torch

from snvrg.data.matrix_sensing import MatrixSensing
from snvrg.models.low_rank import LowRank

from helpers import checkpoint_of, resume, rows, settings_of, train

SENSING = ("dataset=matrix_sensing", "dataset.dim=12", "check=auto", "log_every=200")
QUICK_SEARCH = ("optimizer.curvature_tolerance=4", "optimizer.search_attempts=1")


@pytest.mark.parametrize(("dim", "loops"), [(50, (5, 2)), (100, (5, 4))])
def test_the_defaults_are_the_papers_batches(dim, loops):
    choice = ("dataset=matrix_sensing", f"dataset.dim={dim}")
    nested = settings_of(*choice, "optimizer=snvrg_neon").optimizer.schedule(20 * dim)
    assert (nested.batch_sizes, nested.loop_lengths) == ((20 * dim, 4 * dim, 100), loops)
    assert settings_of(*choice, "optimizer=scsg_neon").optimizer.batch_sizes == [20 * dim, 100]


def test_sensing_is_distributed_as_with_full_normal_matrices():
    data = MatrixSensing(dim=4, samples=40_000).load(None, 0)
    model = LowRank(data.input_shape).double()
    torch.nn.init.normal_(model.factor)
    error = (model.factor @ model.factor.T).detach().numpy() - data.matrix
    residuals = model(torch.tensor(data.train.inputs)).detach().numpy() - data.train.targets
    assert np.mean(residuals**2) == pytest.approx(np.sum(error**2), rel=0.03)  # E⟨A, X⟩² = ‖X‖²
    assert np.linalg.matrix_rank(data.matrix) == 3


def test_a_random_start_needs_no_escape(tmp_path):
    sgd = (*SENSING, "optimizer=sgd", "optimizer.lr=0.003", "optimizer.batch_size=20", "passes=120")
    train(tmp_path, *sgd, "model.random_start=true")
    assert rows(tmp_path)[-1]["recovery_error"] < 1e-6


def test_a_streams_samples_are_fresh_and_named_by_their_indices():
    data = MatrixSensing(dim=4, samples=9, stream=True).load(None, 0)
    whole = data.fresh_samples(np.arange(5, 45))
    assert data.size is None
    assert len(set(whole.targets)) == 40
    assert (data.fresh_samples(np.arange(30, 45)).inputs == whole.inputs[25:]).all()


def test_plain_snvrg_stays_at_the_saddle(tmp_path):
    summary = train(tmp_path, *SENSING, "passes=400")
    assert not checkpoint_of(tmp_path)["state_dict"]["factor"][:, 1:].any()
    assert summary["grad_norm"] < 1e-2
    assert summary["min_eigenvalue"] < -5
    assert summary["recovery_error"] > 0.1


@pytest.mark.parametrize(
    "method", [["optimizer=snvrg_neon"], ["optimizer=scsg_neon", "optimizer.search=oja"]]
)
def test_neon_recovers_the_matrix(tmp_path, capsys, method):
    summary = train(tmp_path, *SENSING, *method, *QUICK_SEARCH)
    assert (summary["status"], summary["local_minimum"]) == ("converged", True)
    assert summary["train_loss"] < 1e-10 * rows(tmp_path)[0]["train_loss"]
    assert summary["recovery_error"] < 1e-5
    assert (
        capsys.readouterr().out.count("Escaped")
        == len(summary["escape_log"])
        == summary["escapes"]
        > 0
    )
    assert resume(tmp_path, "passes=9000")["step"] == summary["step"]


def test_on_kinks_the_default_search_reports_true_curvature(tmp_path):
    small = ("dataset.train_size=128", "model.hidden=[8]", "passes=30", "log_every=100")
    search = ("optimizer=snvrg_neon", "optimizer.batch_size=128", "optimizer.ratio=2")
    search += ("optimizer.tolerance=100", "optimizer.search_lr=0.5")
    first = train(tmp_path / "run", *small, *search)["escape_log"][0]
    start = train(tmp_path / "start", *small[:2], "optimizer=gd", "passes=0", "check=true")
    assert start["min_eigenvalue"] - 1e-4 <= first["curvature"] <= -0.075
    assert checkpoint_of(tmp_path / "run")["config"]["optimizer"]["search"] == "oja"


def test_the_online_form_runs_on_a_stream(tmp_path):
    stream = ("dataset.stream=true", "grad_evals=400000", "log_every=100000")
    summary = train(tmp_path, *SENSING, "optimizer=snvrg_neon", *QUICK_SEARCH, *stream)
    assert (summary["status"], summary["passes"]) == ("converged", None)
    assert summary["recovery_error"] < 1e-4


def test_noisy_sgd_escapes_too_and_stop_at_ends_the_run(tmp_path):
    summary = train(
        tmp_path, *SENSING, "optimizer=nsgd", "stop_at.recovery_error=0.01", "log_every=20"
    )
    assert summary["grad_evals_to_target"] == summary["grad_evals"]
    assert [row["recovery_error"] <= 0.01 for row in rows(tmp_path)[-2:]] == [False, True]


def test_pl_converges_linearly_where_sgd_levels_off(tmp_path):
    def gaps(optimizer):
        train(
            tmp_path / optimizer, "dataset=least_squares", f"optimizer={optimizer}", "log_every=25"
        )
        return [row["suboptimality"] for row in rows(tmp_path / optimizer)]

    nested, sgd = gaps("snvrg_pl"), gaps("sgd")
    assert (np.diff(np.log10(nested)) < -1).all()
    assert nested[-1] < 1e-9 < 1e-3 < min(sgd)
    minima = [row["train_loss"] - row["suboptimality"] for row in rows(tmp_path / "sgd")]
    assert np.ptp(minima) < 1e-12


def test_the_random_output_is_an_earlier_iterate_and_training_goes_on_from_the_last(tmp_path):
    summary = train(tmp_path / "random", "optimizer.output=random", "epochs=1")
    earlier = train(tmp_path / "earlier", f"trainer.max_steps={summary['output_step']}")
    assert summary["weights_sha256"] == earlier["weights_sha256"]
    assert rows(tmp_path / "random")[-1]["train_loss"] == earlier["train_loss"]
    assert (tmp_path / "random" / "checkpoints" / "output.ckpt").exists()
    assert (
        checkpoint_of(tmp_path / "random")["last_row"]["train_loss"]
        == train(tmp_path / "last", "epochs=1")["train_loss"]
    )


@pytest.mark.parametrize("theorem", [12, 14, 18, 21, 23, 26])
def test_a_theorem_states_its_cost_and_trains(tmp_path, capsys, theorem):
    names = ("smoothness", "hessian_lipschitz", "third_order", "variance", "gap", "dominance")
    constants = [f"optimizer.{name}=2" for name in names]
    tolerances = ("optimizer.tolerance=0.1", "optimizer.curvature_tolerance=0.5")
    choice = ("dataset=least_squares", "optimizer=snvrg_theory", f"optimizer.theorem={theorem}")
    summary = train(tmp_path, *choice, *constants, *tolerances, "passes=40")
    printed = capsys.readouterr().out
    assert "An outer loop costs" in printed
    assert "capped at n = 2,000" in printed
    assert summary["train_loss"] < rows(tmp_path)[0]["train_loss"]


def test_the_check_is_an_option_for_lenet(tmp_path, data_dir):
    lenet = (
        "dataset=mnist",
        f"data_dir={data_dir}",
        "dataset.train_size=16",
        "optimizer=gd",
        "epochs=1",
    )
    assert "min_eigenvalue" not in train(tmp_path / "auto", *lenet, "check=auto")
    assert train(tmp_path / "on", *lenet, "check=true")["min_eigenvalue"] < 0
