"""When two runs are the same."""

import json
import shutil
from typing import Annotated

import pytest

from snvrg.components import flatten_config
from snvrg.composition import PATHS
from snvrg.options import ADDED, Role
from snvrg.training import identity
from snvrg.training.methods.baselines import SGD

from helpers import ROOT, config_of, resume, settings_of, summary_of, timeless

FIXTURES = ROOT / "tests" / "fixtures"
HALFWAY = json.loads((FIXTURES / "format_2_halfway.json").read_text())


def test_each_job_of_the_second_release_keeps_its_folder():
    """If this fails after a setting was added, annotate its field with `ADDED` or a `Role`."""
    stored = json.loads((FIXTURES / "job_hashes_2.json").read_text())
    as_stored = ("data_dir=/tmp/data", "old_defaults=true")  # as a sweep in their folder has
    searching = ("optimizer=snvrg_neon", "optimizer=scsg_neon", "optimizer=snvrg_theory")
    solvers = ("optimizer=auto", "optimizer=lbfgs", "optimizer=saga")

    def hash_of(job):
        default_then = ["optimizer.search=neon2"] if job in searching else []
        default_then += ["optimizer.tolerance=1e-6"] if job in solvers else []
        return identity.job_hash(config_of(*job.split(), *default_then, *as_stored))

    assert {job: hash_of(job) for job in stored} == stored


def test_every_place_of_data_is_made_absolute():
    assert set(PATHS) == {*identity.keys_with(Role.PLACE), "output_dir", "resume"}


def test_a_new_field_needs_only_its_annotation():
    config = config_of("optimizer=sgd")
    before = identity.job_hash(config)

    class Newer(SGD):
        __module__ = "snvrg.newer"
        dampening: Annotated[float, ADDED] = 0.0
        chatty: Annotated[bool, Role.RECORD] = False
        table: Annotated[str | None, Role.PLACE, ADDED] = None

    def same(**settings):
        return identity.job_hash(config | {"optimizer": config["optimizer"] | settings}) == before

    identity._annotations.cache_clear()
    identity.role_of.cache_clear()
    assert same(dampening=0.0, chatty=True)
    assert not same(dampening=0.5)
    assert not same(table="/elsewhere")
    assert not same(unannotated=0.0)


def test_what_a_resume_may_not_change_also_tells_jobs_apart():
    settings = settings_of("optimizer=sgd", "dataset=mnist")
    fixed, listed = identity.trajectory(settings), flatten_config(settings.config)
    assert (fixed.keys() & listed.keys()) - identity.defining(listed).keys() == {
        *("trainer.tf32", "loss.name", "loss._target_")  # added since, and at their defaults
    }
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
