"""When two runs are the same."""

import json
import shutil

import pytest

from snvrg.components import flatten_config
from snvrg.composition import PATHS
from snvrg.options import Role
from snvrg.training import identity

from helpers import ROOT, resume, settings_of, summary_of, timeless

FIXTURES = ROOT / "tests" / "fixtures"
HALFWAY = json.loads((FIXTURES / "format_2_halfway.json").read_text())


def test_every_place_of_data_is_made_absolute():
    assert set(PATHS) == {*identity.keys_with(Role.PATH), "output_dir", "resume"}


def test_what_a_resume_may_not_change_also_tells_jobs_apart():
    settings = settings_of("optimizer=sgd", "dataset=mnist")
    fixed, listed = identity.trajectory(settings), flatten_config(settings.config)
    assert fixed.keys() & listed.keys() <= identity.defining(listed).keys()
    assert {"seed", "optimizer.lr", "optimizer.reshuffle", "trainer.precision"} <= fixed.keys()
    assert not {"epochs", "data_dir", "dataset.download", "wandb.mode", "threads"} & fixed.keys()


@pytest.mark.parametrize("name", HALFWAY)
def test_a_half_finished_run_of_the_second_release_ends_as_it_did_there(tmp_path, name):
    old = shutil.copytree(FIXTURES / "format_2_halfway" / name, tmp_path / "old")
    stored = timeless(old)
    assert summary_of(old)["step"] == HALFWAY[name]["stopped_at"]
    summary, end = resume(old), HALFWAY[name]["end"]
    near = {"train_loss": pytest.approx(end["train_loss"], rel=1e-8)}
    assert {key: summary[key] for key in end} == end | near
    assert timeless(old)[: len(stored)] == stored
