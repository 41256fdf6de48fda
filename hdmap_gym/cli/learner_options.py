"""The options that `train` and `benchmark` share. None means that one was not given."""

from typing import Annotated, Any

import typer

from hdmap_gym.learners.task import EnvSettings

Algos = Annotated[
    list[str] | None,
    typer.Option(
        "--algo",
        help="dqn, ppo, diffq, psrl, a comparison policy, or module:name for your own function "
        "or an SB3-style class. May be repeated.  [default: dqn and ppo]",
    ),
]
Preset = Annotated[
    str | None, typer.Option(help="For dqn and ppo: tuned, or SB3's stock.  [default: tuned]")
]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="NAME=VALUE",
        help="A hyperparameter, such as gamma=0.99, or ppo.n_epochs=3 for one algorithm. "
        "May be repeated.",
    ),
]
Reward = Annotated[str | None, typer.Option(help="sampled or expected.  [default: sampled]")]
Observation = Annotated[
    str | None,
    typer.Option(help="age, discrete, or hidden to hide the traffic's state.  [default: age]"),
]
Action = Annotated[
    str | None,
    typer.Option(help="flat gives your own function Discrete actions in a small city."),
]
Loss = Annotated[
    str | None, typer.Option(help="A loss of age in place of the problem's, such as deadline:8.")
]
Labels = Annotated[
    list[str] | None,
    typer.Option("--label", help="What reports call the algorithm. Give one, or one for each."),
]
NoGuard = Annotated[
    bool,
    typer.Option(
        "--no-guard", help="Score the agent as it stands, also at ages that it never met."
    ),
]
MaxAge = Annotated[int | None, typer.Option(help="Where observations saturate.  [default: 1000]")]
EpisodeSteps = Annotated[
    int | None, typer.Option(help="An episode's length; -1 for no resets.  [default: 1000]")
]


def env_settings(
    base: EnvSettings,
    reward: str | None,
    observation: str | None,
    max_age: int | None,
    max_episode_steps: int | None,
    action: str | None = None,
) -> EnvSettings:
    flags = given(
        reward=reward,
        observation=observation,
        max_age=max_age,
        max_episode_steps=max_episode_steps,
        action=action,
    )
    return EnvSettings.model_validate(base.model_dump(exclude_unset=True) | flags)


def given(**flags: Any) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value not in (None, [])}
