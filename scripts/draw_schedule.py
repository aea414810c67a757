"""Draw docs/figures/schedule.png: the batches and reference points of one outer loop."""

from pathlib import Path

import matplotlib.pyplot as plt

from snvrg import NestedSchedule, plot_style

COLOURS = ("#D55E00", "#0072B2", "#009E73")


def main() -> None:
    schedule = NestedSchedule.geometric(256, ratio=4, levels=2)
    levels = [schedule.level(step) for step in range(schedule.steps_per_loop)]
    with plt.rc_context(plot_style.RC | {"axes.grid": False, "font.size": 10}):
        figure, (bars, arcs) = plt.subplots(2, figsize=(8, 4.2), sharex=True, layout="constrained")
        for level, colour in enumerate(COLOURS):
            steps = [step for step, own in enumerate(levels) if own == level]
            drawn = bars.bar(
                steps, schedule.batch_sizes[level], color=colour, label=f"level {level}"
            )
            bars.bar_label(drawn)
            arcs.scatter(steps, [0] * len(steps), 130 - 45 * level, colour, zorder=3)
        for step, level in enumerate(levels[1:], 1):
            reference = max(each for each in range(step) if levels[each] < level)
            bend = f"arc3,rad={0.3 if level == 1 else -0.55}"
            style = {"arrowstyle": "-|>", "color": COLOURS[level], "connectionstyle": bend}
            arcs.annotate("", (reference, 0), (step, 0), arrowprops=style | {"shrinkB": 7})
        bars.set(ylabel="samples", ylim=(0, 300), title="Each step draws one batch")
        bars.legend(ncols=3)
        arcs.set(xlabel="step", xticks=range(len(levels)), yticks=[], ylim=(-0.55, 1))
        arcs.set_title("It compares that batch's gradient with the one at its reference point")
        arcs.spines["left"].set_visible(False)
        figure.savefig(Path(__file__).parents[1] / "docs" / "figures" / "schedule.png", dpi=120)


if __name__ == "__main__":
    main()
