"""The parts that `dqn`, `ppo` and the pooled learners add to Stable-Baselines3."""

import json
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from pytest import approx
from runs import run_of, trained

import hdmap_gym as hg
from hdmap_gym.learners.presets import TUNED
from hdmap_gym.scoring.kind import EnvSettings

torch = pytest.importorskip("torch")

from stable_baselines3 import DQN, PPO  # noqa: E402

from hdmap_gym.kinds.site.kind import SiteKind  # noqa: E402
from hdmap_gym.learners.sb3.dqn import PatientDQN  # noqa: E402
from hdmap_gym.learners.sb3.features import AgeExtractor, FollowAges, MetAgeExtractor  # noqa: E402

pytestmark = pytest.mark.train

RELEASED = Path(__file__).parents[2] / "fixtures/format-2/runs"


@pytest.fixture(autouse=True)
def one_score(monkeypatch):
    monkeypatch.setattr("hdmap_gym.learners.task.CHECKPOINTS", 1)


class Greedy(torch.nn.Module):
    """A policy's greedy action, as SB3's manual wraps it for export."""

    def __init__(self, policy):
        super().__init__()
        self.policy = policy

    def forward(self, observations):
        answer = self.policy(observations, deterministic=True)
        return answer[0] if isinstance(answer, tuple) else answer


def assert_acts_by(policy, folder, observations, ages):
    algorithm = DQN if "dqn" in folder.name else PPO
    model, wanted = algorithm.load(folder / "model.zip"), [policy(age) for age in ages]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # tracing warns of SB3's own checks
        traced = torch.jit.trace(Greedy(model.policy), observations[:3])
    assert model.predict(observations.numpy(), deterministic=True)[0].tolist() == wanted
    assert Greedy(model.policy)(observations).tolist() == wanted
    assert traced(observations).tolist() == wanted
    assert traced(observations[-1:]).tolist() == wanted[-1:]


@pytest.mark.parametrize(
    ("algo", "observation"),
    [("dqn", "age"), ("ppo", "discrete"), ("pooled-dqn", "discrete"), ("pooled-ppo", "age")],
)
def test_a_saved_model_acts_as_it_was_scored(tmp_path, algo, observation):
    (folder := tmp_path / algo).mkdir()
    env, ages = EnvSettings(observation=observation, max_age=200), torch.arange(1, 201)
    patient = {"pooled-ppo": {"patience": 3}, "ppo": {"idle_odds": 1}}.get(algo, {})
    _, policy = run_of(algo, hg.scenario("table1-1e-2"), 40_000, folder, env, **patient)
    assert len(policy.switches) > 1
    shown = ages - 1 if observation == "discrete" else ages[:, None].float()
    assert_acts_by(policy, folder, shown, ages.tolist())


@pytest.mark.parametrize("algo", ["dqn", "ppo"])
def test_so_does_a_released_one_below_its_guard(algo):
    oldest = json.loads((RELEASED / algo / "result.json").read_text())["oldest_age"]
    ages, policy = torch.arange(1, oldest + 1), hg.Policy.load(RELEASED / algo / "policy.json")
    assert_acts_by(policy, RELEASED / algo, ages[:, None].float(), ages.tolist())


@pytest.mark.parametrize(
    ("algo", "settings"),
    [
        ("dqn", {}),
        ("ppo", {}),
        ("pooled-dqn", {}),
        ("stable_baselines3:DQN", {"n_envs": 500}),
        ("stable_baselines3:A2C", {"n_envs": 500}),
    ],
)
def test_a_network_that_diverges_fails_its_run_and_is_not_saved(tmp_path, algo, settings):
    result = run_of(
        algo, hg.scenario("lh"), 12_000, tmp_path, learning_rate=1e30, **settings
    ).result
    assert (result.status, result.gap) == ("failed", None)
    assert result.error.startswith("InputError: training diverged")
    assert not (tmp_path / "model.zip").exists()


def test_a_run_whose_only_update_had_a_learning_rate_of_0_is_untrained():
    result = run_of("ppo", hg.scenario("lh"), 64, n_envs=8, n_steps=8, batch_size=64).result
    assert result.status == "untrained" and "no update that changed" in result.unranked


@pytest.mark.parametrize(
    ("flags", "reason"),
    [
        (["--algo=ppo", "--set=use_sde=yes"], "continuous actions"),
        (["--algo=sb3_contrib:MaskablePPO"], "masks of actions"),
        (["--algo=stable_baselines3:SAC"], "Discrete actions"),
    ],
)
def test_an_algorithm_for_other_actions_is_not_applicable(cli, flags, reason):
    pytest.importorskip("sb3_contrib")
    printed = cli("train", *flags, code=2).err
    assert "is not applicable" in printed and reason in printed and "Traceback" not in printed


def test_the_features_are_the_ages_thermometers_and_then_the_rest_from_0_to_1():
    space = gym.spaces.Box(np.float32([1, 1, 0.5, -np.inf]), np.float32([30, 30, 10.5, np.inf]))
    features = AgeExtractor(space, bins=4, sites=2)(torch.tensor([[1.0, 30, 3, -7]]))[0]
    youngest, oldest = 1 / (1 + np.exp([[1, 3, 5, 7], [-7, -5, -3, -1]]))
    assert features.tolist() == approx([*youngest, *oldest, 0.25, -7], abs=1e-6)


@pytest.mark.parametrize("algo", ["dqn", "ppo"])
def test_a_learner_need_not_be_told_beta(monkeypatch, algo):
    facts = SiteKind.facts
    monkeypatch.setattr(SiteKind, "facts", lambda kind: facts(kind)._replace(beta=None, loss=None))
    assert trained(algo, hg.scenario("default"), 60_000).gap < 0.02


@pytest.mark.parametrize("observation", ["age", "discrete"])
def test_a_saved_network_treats_ages_that_it_never_met_alike(tmp_path, observation):
    env = EnvSettings(observation=observation, max_age=200)
    result = trained("dqn", hg.scenario("lh"), 6000, tmp_path, env)
    values = DQN.load(tmp_path / "model.zip").q_net
    ages = torch.tensor([[1], [2], [result.oldest_age], [200]]) - int(observation == "discrete")
    first, second, oldest, last = values(ages).tolist()
    assert first != second != oldest == approx(last)


def test_the_oldest_age_follows_the_latest_steps():
    network = {"features_extractor_class": MetAgeExtractor}
    model = PPO("MlpPolicy", hg.sb3.make_vec_env(n_envs=2), batch_size=2, policy_kwargs=network)
    follow, oldest = FollowAges(visits=3, states=1, sites=1, memory=20), []
    follow.init_callback(model)
    follow.on_training_start({}, {})
    for age in [50] * 10 + [7] * 20:
        follow.update_locals({"new_obs": np.full((2, 1), age)})
        follow.on_step()
        follow.on_rollout_start()
        oldest.append(model.policy.features_extractor.oldest.item())
    # Ten steps leave a count of 20 * (1 - 0.9**10) = 13, which is under 3 after 14 more.
    assert oldest == [1] + [50] * 22 + [7] * 7


def test_ppo_ends_cold_with_a_prior_and_a_bonus_that_follow_the_typical_wait(tmp_path):
    slow = hg.scenario("lh").model_copy(update={"beta": 1e-6})  # a typical wait of 100
    settings = {"idle_odds": 0.5, "ent_limit": 2, "final_ent_coef": None}
    trained("ppo", slow, 16_000, tmp_path, final_temperature=0.1, **settings)
    model = PPO.load(tmp_path / "model.zip")
    head, hidden = model.policy.action_net, torch.ones(1, 32)
    temperature = 0.1 ** (0.75**5)  # the last of four rollouts began at three quarters
    logits = head.linear(hidden) / temperature + torch.tensor([50.0, 1, 1, 1]).log()
    assert head(hidden)[0].tolist() == approx(logits[0].tolist())
    assert model.ent_coef == approx(0.02)


@pytest.mark.parametrize(("limit", "scale"), [(None, 1), (100, 1), (2, 0.1)])
def test_the_bonus_fades_as_a_power_and_its_limit_scales_all_of_it(monkeypatch, limit, scale):
    bonuses = []
    monkeypatch.setattr(PPO, "train", lambda model: bonuses.append(model.ent_coef))
    slow = hg.scenario("lh").model_copy(update={"beta": 1e-6})  # a typical wait of 100
    fade = {"ent_coef": 0.2, "final_ent_coef": 0.04, "ent_fraction": 0.5, "ent_power": 2}
    run_of("ppo", slow, 800, n_envs=50, n_steps=2, batch_size=100, ent_limit=limit, **fade)
    assert bonuses == approx(scale * np.array([0.13, 0.08, 0.05] + [0.04] * 5))


def test_a_city_has_its_own_number_of_visits(tmp_path):
    def oldest(name, problem, **visits):
        trained("dqn", problem, 6000, tmp_path / name, **visits)
        return DQN.load(tmp_path / name / "model.zip").q_net.features_extractor.oldest.tolist()

    city = hg.City(sites=["default", "lh"], cap=1, max_age=12)
    # All steps are at or past age 1, and not all of them are past it.
    assert oldest("city", city, age_visits=1, city_age_visits=6000) == [1, 1]
    assert min(oldest("unset", city, age_visits=1, city_age_visits=None)) > 5
    assert min(oldest("site", hg.scenario("lh"), age_visits=1, city_age_visits=6000)) > 5


def test_late_copies_wait_longer_by_their_share_of_the_greedy_wait():
    sure = hg.Problem(beta=0.1, vehicles=[{"name": "L", "arrival": 1, "quality": 1, "cost": 2}])
    model = PatientDQN("MlpPolicy", hg.sb3.make_vec_env(sure, 2), buffer_size=200)
    model.idle_epsilon, model.lateness, model.exploration_rate = 0, 0.5, 0
    model.q_net = lambda ages: torch.cat([16.5 - ages, 0 * ages], dim=1)  # waits 16 slots
    model._last_obs, recruited = model.env.reset(), [[], []]
    for _ in range(50):
        actions, _ = model._sample_action(0)
        for copy in np.flatnonzero(actions):
            recruited[copy].append(model._last_obs[copy, 0])
        model._last_obs = model.env.step(actions)[0]
    assert recruited == [[17 + 1] * 2, [17 + 8] * 2]


@pytest.mark.usefixtures("short_estimates")
def test_under_hidden_traffic_the_network_sees_arrival_rates(tmp_path, monkeypatch):
    for slots in ("FINAL_SLOTS", "ROUGH_SLOTS"):
        monkeypatch.setattr(f"hdmap_gym.kinds.hidden.kind.{slots}", 2000)
    trained("ppo", hg.scenario("drift"), 8000, tmp_path, EnvSettings(observation="hidden"))
    model = PPO.load(tmp_path / "model.zip")
    env = gym.make("HDMapRecruitTraffic-v0", problem="drift", observation="hidden")
    assert model.observation_space == hg.wrappers.ArrivalRates(env).observation_space
    assert model.gamma == TUNED["ppo"]["hidden_gamma"]


@pytest.mark.parametrize(
    "settings",
    [
        {"n_steps": 3},
        {"target_update_interval": 400, "tau": 0.5, "max_grad_norm": 1, "buffer_size": 500},
        {"age_bins": 0, "reward_unit": 0, "idle_exploration": None},
        {"policy_kwargs": {"optimizer_kwargs": {"eps": 1e-5}}, "traffic_reward_unit": 3},
    ],
)
def test_dqns_own_settings_change_pooled_dqn(settings):
    small = {"n_envs": 5, "learning_starts": 400, "train_freq": 10, "gradient_steps": 2}
    problem = hg.scenario("rush-hour")
    plain, changed = (
        trained("pooled-dqn", problem, 1000, **small | more) for more in ({}, settings)
    )
    assert changed.regret != plain.regret
