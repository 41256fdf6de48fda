"""The options that `train` and `benchmark` share. None means that one was not given."""

from typing import Annotated, Any

import typer

from hdmap_gym.cli.options import option
from hdmap_gym.scoring.kind import EnvSettings

Algos = Annotated[
    list[str] | None,
    option(
        "NAME",
        "dqn, ppo, diffq, psrl, counting, pooled-dqn, pooled-ppo, shared-q, a comparison policy, "
        "or module:name for your own function or a class in the style of Stable-Baselines3. "
        "On a log: cloning and pessimistic, or model, importance and doubly-robust. "
        "May be repeated.  [default: dqn and ppo, or those of a log]",
        "--algo",
    ),
]
Preset = Annotated[
    str | None,
    option(
        "NAME",
        "The settings that dqn and ppo start from: tuned, or stock (those of Stable-Baselines3).  "
        "[default: tuned]",
    ),
]
Settings = Annotated[
    list[str] | None,
    option(
        "NAME=VALUE",
        "A learner's setting, such as gamma=0.99, or ppo.n_epochs=3 for one algorithm. "
        "May be repeated.",
        "--set",
    ),
]
Reward = Annotated[
    str | None,
    option(
        "KIND", "sampled is what each slot really cost; expected is its mean.  [default: sampled]"
    ),
]
Observation = Annotated[
    str | None,
    option(
        "KIND",
        "age is a Box, discrete a Discrete, and hidden also hides the traffic state. A family "
        "has context, which shows a member's figures, and hidden.  [default: age, or context]",
    ),
]
Action = Annotated[
    str | None, option("KIND", "flat gives your own function Discrete actions in a small city.")
]
Labels = Annotated[
    list[str] | None,
    option("NAME", "What reports call the algorithm. Give one, or one for each.", "--label"),
]
Guard = Annotated[
    bool | None,
    typer.Option(
        "--guard/--no-guard",
        help="Have the agent recruit everybody at ages that it never met, or score it as it "
        "stands.  [default: as it stands, except in the suite standard-v0]",
        show_default=False,
    ),
]
MaxAge = Annotated[
    int | None,
    option(
        "AGE", "The oldest age that the agent is shown; older ones look the same.  [default: 1000]"
    ),
]
EpisodeSteps = Annotated[
    int | None, option("STEPS", "An episode's length; -1 for no resets.  [default: 1000]")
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
