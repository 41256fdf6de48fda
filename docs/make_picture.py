"""Draws the README's picture: the map's age under the optimal policy of the default problem."""

from pathlib import Path

import gymnasium as gym

import hdmap_gym as hg
from hdmap_gym.base.figures import PAGE_WIDTH, legend_below, new_figure, save_figure
from hdmap_gym.base.labels import action_colour

SLOTS = 60
LABELS = ("recruit nobody", "recruit type L", "recruit type H", "recruit both")


def main() -> None:
    env, policy = gym.make("HDMapRecruit-v0"), hg.solve("default").policy
    ages = [env.reset(seed=0)[1]["age"]]
    for _ in range(SLOTS):
        ages.append(env.step(policy(ages[-1]))[4]["age"])
    with new_figure(PAGE_WIDTH, 2.2) as figure:
        axes, marks = figure.subplots(), {}
        for slot, age in enumerate(ages[:-1]):
            marks[policy(age)] = axes.bar(slot + 1, age, 0.85, color=action_colour(policy(age)))
        updates = [slot for slot in range(SLOTS) if ages[slot + 1] == 1]
        tops = [ages[slot] + 0.45 for slot in updates]
        (arrows,) = axes.plot([slot + 1 for slot in updates], tops, "kv", markersize=3.5)
        axes.set(xlabel="time slot", ylabel="age of the map (slots)", xlim=(0, SLOTS + 1))
        actions = sorted(marks)
        legend_below(
            figure,
            [*(marks[action] for action in actions), arrows],
            [*(LABELS[action] for action in actions), "map updated"],
        )
        save_figure(figure, Path(__file__).with_name("age.png"), overwrite=True)


if __name__ == "__main__":
    main()
