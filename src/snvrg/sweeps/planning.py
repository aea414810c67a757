"""From a job to its search, with all that cannot work refused before the first trial."""

import copy
import json
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

from snvrg.components import Config, Objects, Target, key_of
from snvrg.data.dataset import Dataset, Source
from snvrg.errors import UserError, warn
from snvrg.interpolation import spelled
from snvrg.sweeps.capacity import can_share_the_machine, for_a_check, release_gpu_memory
from snvrg.sweeps.contestant import Contestant, Job
from snvrg.sweeps.search import Search, usual_cost
from snvrg.sweeps.shared_data import SharedData
from snvrg.sweeps.trials import Point
from snvrg.sweeps.tuning import Tuning, measure_for
from snvrg.training import run
from snvrg.training.identity import is_incidental
from snvrg.training.methods.weight_decay import Term, is_part_of_the_problem
from snvrg.training.provenance import origin_of
from snvrg.training.settings import Settings, to_settings

if TYPE_CHECKING:
    from snvrg.training.trainer import Fit

Compose = Callable[[Job], tuple[Config, Objects]]

FEW = 100
_BATCHES = {"batch_size", "batch_sizes", "inner_batch_size", "loop_lengths"}
_NOT_THE_OPTIMIZERS = ("decay.", "trainer.", "augment.")


def title_of(job: Job) -> str:
    return " ".join(each.lstrip("+") for each in job if not is_incidental(each))


def full_key(key: str) -> str:
    return key if key.startswith(_NOT_THE_OPTIMIZERS) else f"optimizer.{key}"


def overrides_of(point: Point) -> Job:
    return [f"++{full_key(key)}={spelled(value)}" for key, value in point.items()]


@dataclass(frozen=True)
class _Losses:
    """What a job's trials would report as their training loss.

    Attributes:
        problem: its data, model and loss.
        terms: the weight decays that their losses include.
        batch_sizes: theirs, if the loss depends on the batch.
    """

    problem: str
    terms: set[Term | None]
    batch_sizes: set[int]


class Planner:
    """`notes` gathers what a single run would print of its data."""

    def __init__(self, tuning: Tuning, compose: Compose, one_thread: bool = True) -> None:
        self._tuning, self._compose, self._one_thread = tuning, compose, one_thread
        self.load = SharedData()
        self._described: weakref.ref[Dataset] | None = None
        self.notes: dict[str, None] = {}

    def plans(self, jobs: Sequence[Job]) -> list[Contestant]:
        plans = []
        by_problem: dict[str, list[tuple[Contestant, _Losses]]] = {}
        for job in jobs:
            own = [o for o in job if key_of(o) == "optimizer" or any(o not in j for j in jobs)]
            try:
                plan, losses = self._plan(job, title_of(own))
            except UserError as error:
                if str(error).startswith(f"{title_of(own)} "):
                    raise
                raise UserError(f"{title_of(own)}: {error}") from error
            plans.append(plan)
            by_problem.setdefault(losses.problem, []).append((plan, losses))
        for rivals in by_problem.values():
            _check_one_batch_size({size for _, losses in rivals for size in losses.batch_sizes})
            _report_one_loss(rivals)
        release_gpu_memory()  # which the checks took, and a worker may need
        if self._tuning.equal_trials:
            _check_equal(plans, self._tuning.max_trials)
        return plans

    def check_batches(self, jobs: Sequence[Job]) -> None:
        """For a sweep that does not tune. Any other mistake fails only the job that has it."""
        by_problem: dict[str, list[Job]] = {}
        for job in jobs:
            with suppress(Exception):
                config = self._compose(job)[0]
                parts = (str(config[group]["_target_"]) for group in ("model", "loss"))
                if not all(each.startswith("snvrg.") for each in parts):
                    by_problem.setdefault(_problem_of(config), []).append(job)
        for rivals in by_problem.values():
            _check_one_batch_size(self._batch_sizes(rivals))
        self.load.clear()
        release_gpu_memory()

    def _batch_sizes(self, jobs: Sequence[Job]) -> set[int]:
        """Those of one problem's jobs, if its loss depends on the batch."""
        by_optimizer = {json.dumps(self._compose(job)[0]["optimizer"]): job for job in jobs}
        if len(by_optimizer) < 2:
            return set()
        by_size: dict[int, Settings] = {}
        for job in by_optimizer.values():
            with suppress(Exception):
                settings = self._settings(job)
                size = self._data(settings).size
                by_size[settings.optimizer.method(size)[0].first_batch(size)] = settings
        for settings in by_size.values() if len(by_size) > 1 else ():
            with suppress(Exception):
                data = self._data(settings)
                fit = run.build(settings, run.plan(settings, data)[0], data, None, 0)
                return set(by_size) if fit.description.batch_dependent else set()
        return set()

    def _plan(self, job: Job, title: str) -> tuple[Contestant, _Losses]:
        tuning, (config, objects) = self._tuning, self._compose(job)
        dataset = Target.of("dataset", config, objects)
        held_out = dataset.keywords.get("val_fraction", None if dataset.is_a(Source) else 0)
        base, name = list(job), config["optimizer"]["name"]
        metric: str = tuning.select_by
        validates = metric == "auto" or metric.startswith("val_")
        if validates and held_out is None:
            metric = "train_loss"
        elif validates and not held_out:
            base.append("++dataset.val_fraction=0.1")
        fixed = {key_of(override).removeprefix("optimizer.") for override in job}
        given = tuning.points(name, config["seed"], fixed)
        fixed |= given[0].keys()
        fixed |= Target.of("optimizer", config, objects).partial_keywords.keys() - {"lr"}

        settings = self._settings([*base, *overrides_of(given[0])], check=False)
        data = self._data(settings)
        method = settings.optimizer.method(data.size)[0]
        if tuning.reshuffle and "reshuffle" not in fixed and method.could_reshuffle(data.size):
            base.append("++optimizer.reshuffle=true")
        batches: list[dict[int, Point]] = []
        terms = set()
        for point in given:
            own = [*base, *overrides_of(point)]
            batches.append(
                self._ladder(own, data) if tuning.max_trials and not fixed & _BATCHES else {0: {}}
            )
            settings = self._settings([*own, *overrides_of(batches[-1][0])])
            terms.add(settings.optimizer.method(data.size)[0].term)
        fit = run.build(settings, run.plan(settings, data)[0], data, None, 0)
        origin_of(config, objects)  # of the code just imported, which may be edited before its jobs
        metric = self._examine(fit, data, metric)
        sizes = set()
        if fit.description.batch_dependent:
            for point, ladder in zip(given, batches, strict=True):
                for rung in ladder.values():
                    trial = self._settings([*base, *overrides_of(point | rung)])
                    sizes.add(trial.optimizer.method(data.size)[0].first_batch(data.size))

        searched = tuning.max_trials and "lr" not in fixed and config["optimizer"].get("lr")
        lr = searched if searched and isinstance(searched, int | float) else None
        search = Search(given, batches, lr, tuning.max_trials or len(given), metric)
        # Trials are ranked by their last row, unless something watches the others.
        watched = config["stop_at"] or config["trainer"].get("callbacks")
        quicker = ["check=false", *([] if watched else ["log_every=1e18"])]
        fresh = tuning.seeds
        shares = can_share_the_machine(config["trainer"])
        timed = settings.unit == "seconds"
        # The number of threads decides the rounding, so it must not follow from that of workers.
        one_thread = self._one_thread and shares and not timed and settings.threads is None
        plan = Contestant(
            title,
            name,
            base,
            quicker,
            search,
            config["seed"],
            tuning.trial_seeds,
            fresh,
            repeats=tuning.retune and lr is not None and len(fresh) > 1,
            of_runs=["threads=1"] * one_thread,
            depends_on_threads=fit.depends_on_threads,
            shares_the_machine=shares,
            is_timed=timed,
            weighted=fit.description.weighted,
        )
        return plan, _Losses(_problem_of(config), terms, sizes)

    def _settings(self, job: Job, check: bool = True) -> Settings:
        """For one process, on a GPU only if there is one, since the jobs may run elsewhere."""
        config, objects = self._compose(job)
        config = copy.deepcopy(config) | {"output_dir": "unused"}
        config["trainer"] = for_a_check(config["trainer"])
        settings = to_settings(config, objects)
        if check:
            run.plan(settings, self._data(settings))
        return settings

    def _data(self, settings: Settings) -> Dataset:
        data = self.load(settings)
        if not self._described or self._described() is not data:
            self._described = weakref.ref(data)
            self.notes[run.about_data(data)] = None
        return data

    def _ladder(self, job: Job, data: Dataset) -> dict[int, Point]:
        """Steps that cost up to 16 times less or more than usual, as far as the data allows."""
        usual = usual_cost(len(data.train))
        method = self._settings(job, check=False).optimizer.method(data.size)[0]
        found: dict[int, Point] = {}
        for rung in sorted(range(-2, 3), key=abs):
            if (cost := int(usual * 4.0**rung)) < 2:
                continue
            point = method.batches(cost, data.size)
            try:
                settings = self._settings([*job, *overrides_of(point)])
                if (own := settings.optimizer.method(data.size)[0]).smallest_batch(data.size) < 2:
                    run.build(settings, own, data, None, 0)  # BatchNorm may refuse one sample
            except UserError:
                continue
            if point not in found.values():
                found[rung] = point
        first = min(found, key=abs, default=None)
        return {0: {}} if first is None else {rung - first: each for rung, each in found.items()}

    def _examine(self, fit: "Fit", data: Dataset, metric: str) -> str:
        """Refuse any part that does not fit the others. Returns the metric to rank by."""
        fit.rehearse()
        metric = measure_for(metric, "val_error" in fit.measured, fit.description.weighted)
        if metric not in fit.measured:
            raise UserError(
                f"sweep.select_by={metric} is not measured. Validation needs "
                "dataset.val_fraction, and grad_norm needs diagnose=gradient."
            )
        if metric.startswith("val_") and (count := len(data.splits["val"])) < FEW:
            warn(
                f"{count} validation samples make the winners a matter of luck. Average "
                "with sweep.trial_seeds=[10,11,12], or rank by sweep.select_by=train_loss."
            )
        return metric


def _problem_of(config: Config) -> str:
    return json.dumps([config[group] for group in ("dataset", "model", "loss")], default=str)


def _check_one_batch_size(sizes: set[int]) -> None:
    if len(sizes) > 1:
        raise UserError(
            "The loss depends on which samples share a batch, so each batch size has another "
            f"objective, and these jobs have batches of {', '.join(map(str, sorted(sizes)))}. "
            "Give all the same optimizer.batch_size, or make the loss a mean over the samples."
        )


def _report_one_loss(rivals: Sequence[tuple[Contestant, _Losses]]) -> None:
    """Leave the weight decay out of the training loss, if it is tuned or not the same for all."""
    terms = [(plan.optimizer, term) for plan, losses in rivals for term in losses.terms]
    tuned = len(terms) > len(rivals)
    if tuned or not is_part_of_the_problem(terms):
        for plan, losses in rivals:
            if any(losses.terms):
                plan.base.append("++optimizer.report_weight_decay=false")


def _check_equal(plans: Sequence[Contestant], cap: int | None) -> None:
    """Whole grids must be of one size, and none may exceed the cap of those who search."""
    searches = {plan.optimizer: plan.search for plan in plans}
    counts = {name: each.fewest for name, each in searches.items() if each.fewest > 1}
    whole = {count for name, count in counts.items() if not searches[name].is_open}
    capped = cap and any(each.is_open for each in searches.values()) and len(searches) > 1
    if len(whole) > 1 or (capped and max(counts.values(), default=0) > (cap or 0)):
        listed = ", ".join(f"{name} {count}" for name, count in counts.items())
        others = f"; a search has at most {cap}" if capped else ""
        raise UserError(
            f"sweep.grids gives unequal numbers of trials ({listed}{others}). Even them out, or "
            "set sweep.equal_trials=false."
        )
