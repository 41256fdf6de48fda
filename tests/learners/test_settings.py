import inspect
from pathlib import Path

import pytest

import hdmap_gym as hg
from hdmap_gym.learners.presets import TUNED
from hdmap_gym.learners.registry import find_learner, share_out
from hdmap_gym.learners.settings import DQNSettings, PPOSettings
from hdmap_gym.learners.waits import typical_wait

pytestmark = pytest.mark.train


def stored(algo, **settings):
    return share_out(settings, {algo: find_learner(algo, "tuned")})[algo]


@pytest.mark.parametrize("algo", ["dqn", "ppo"])
def test_declared_defaults_are_those_of_sb3(algo):
    import stable_baselines3

    declared = {"dqn": DQNSettings, "ppo": PPOSettings}[algo]
    arguments = inspect.signature(getattr(stable_baselines3, algo.upper())).parameters
    for name in inspect.get_annotations(declared).keys() - {"final_temperature", "idle_odds"}:
        assert declared.model_fields[name].default == arguments[name].default


@pytest.mark.parametrize(
    ("algo", "settings"),
    [
        ("dqn", {"learning_starts": 1e4, "age_bins": 16.0, "dueling": 0, "reward_unit": None}),
        ("dqn", {"gradient_steps": -1, "policy_kwargs": None, "device": "cpu", "net_arch": []}),
        ("ppo", {"net_arch": {"pi": [8], "vf": [8]}, "activation": "tanh", "target_kl": 0.1}),
        (
            "stable_baselines3:A2C",
            {"use_rms_prop": False, "rms_prop_eps": 1e-4, "final_ent_coef": 0},
        ),
    ],
)
def test_settings_are_stored_as_given_after_the_preset(algo, settings):
    assert repr(stored(algo, **settings)) == repr(TUNED.get(algo, {}) | settings)


@pytest.mark.parametrize(("word", "meant"), [("no", False), ("Off", False), ("yes", True)])
def test_a_word_is_a_switch_in_any_algorithm(word, meant):
    assert stored("dqn", dueling=word)["dueling"] is meant
    assert stored("ppo", normalize_advantage=word)["normalize_advantage"] is meant
    assert stored("stable_baselines3:A2C", use_rms_prop=word)["use_rms_prop"] is meant


def test_dueling_no_builds_a_plain_network(cli):
    from stable_baselines3 import DQN
    from stable_baselines3.dqn.policies import DQNPolicy

    cli(
        "train",
        "--algo=dqn",
        "--set=dueling=no",
        "--set=learning_starts=0",
        "--steps=400",
        "--out=run",
    )
    assert DQN.load("run/model.zip").policy_class is DQNPolicy


@pytest.mark.parametrize(
    ("algo", "setting", "message"),
    [
        ("dqn", "gama=0.9", "did you mean 'gamma'"),
        ("dqn", "gamma", "NAME=VALUE"),
        ("dqn", "gamma=2", "dqn.gamma"),
        ("dqn", "dueling=perhaps", "dqn.dueling"),
        ("dqn", 'net_arch=[{"pi":[8],"vf":[8]}]', "one network"),
        ("dqn", "start_from=nowhere", "does not exist"),
        ("ppo", "net_arch=64", "list of widths"),
        ("pooled-ppo", "batch_size=1", "2 or more"),
        ("pooled-ppo", "final_temperature=0.5", "barrier"),
        ("ppo", "final_temperature=0", "ppo.final_temperature"),
        ("ppo", "activation=relu7", "ppo.activation"),
        ("ppo", "policy=MlpPolicyy", "ppo.policy"),
        ("ppo", 'policy_kwargs={"net_arc":[8]}', "did you mean 'net_arch'"),
        ("stable_baselines3:A2C", "gae_lambda=2", "gae_lambda"),
        ("dqn", "pooled_replay=yes", "no setting 'pooled_replay'"),
        ("ppo", "rare_ages=0.5", "no setting 'rare_ages'"),
        ("diffq", "eta=0", "diffq.eta"),
        ("psrl", "gamma=0.9", "takes none"),
    ],
)
def test_a_bad_setting_stops_a_study_before_it_starts(cli, algo, setting, message):
    assert message in cli.refusal("benchmark", "--algo", algo, "--set", setting, "--out=study")
    assert not Path("study").exists()


@pytest.mark.parametrize(
    ("loss", "wait"), [("square", 10), ("linear", 32), ("power:4", 4), ("deadline:2000", 2000)]
)
def test_the_typical_wait_follows_the_loss(loss, wait):
    assert typical_wait(1e-3, hg.scenario("lh").model_copy(update={"loss": loss}).loss) == (
        pytest.approx(wait)
    )
