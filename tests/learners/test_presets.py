"""The parts of the tuned presets, and what became of the preset of version 1.0."""

import json
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from pytest import approx

import hdmap_gym as hg
from hdmap_gym.learners.presets import TUNED, TUNED_V0
from hdmap_gym.scoring.kind import EnvSettings
from hdmap_gym.study.arms import plan_runs
from hdmap_gym.study.config import StudyConfig
from hdmap_gym.study.loading import arm_names
from hdmap_gym.study.manifest import Manifest
from hdmap_gym.study.results import Run
from hdmap_gym.study.run import execute

torch = pytest.importorskip("torch")
pytestmark = pytest.mark.train

RELEASED = Path(__file__).parents[1] / "fixtures/format-1/half-benchmark"


def trained(algo, problem, steps, folder=None, env=None, **settings):
    (spec,) = plan_runs([algo], {"it": problem}, [0], steps, "tuned", settings, env, guard=False)
    result = execute(spec, folder).result
    assert result.status == "done", result.traceback
    return result


def test_tuned_v0_is_what_the_release_stored():
    stored = json.loads((RELEASED / "benchmark.json").read_text())["algos"]
    assert {algo: {"preset": "tuned", **TUNED_V0[algo]} for algo in TUNED} == {
        algo: stored[algo] for algo in TUNED
    }


@pytest.mark.parametrize("preset", [None, "tuned", "tuned-v0"])
def test_a_released_study_goes_on_with_its_preset_under_either_name(tmp_path, preset):
    shutil.copytree(RELEASED, tmp_path, dirs_exist_ok=True)
    _, specs, notes = StudyConfig(algos="dqn", preset=preset).plan(Manifest.load(tmp_path))
    assert specs[Path("runs/dqn/lh/seed-1")].settings == TUNED_V0["dqn"]
    assert bool(notes) == (preset == "tuned")


def test_a_report_tells_the_two_tuned_presets_apart():
    old = Run.load(RELEASED / "runs/dqn/lh/seed-0").result
    renamed = old.model_copy(update={"preset": "tuned-v0"})
    new = old.model_copy(update={"preset": "tuned", "settings": TUNED["dqn"]})

    def names(*results):
        return sorted(arm.name for arm in arm_names(results).values())

    assert names(old) == names(renamed) == ["dqn (tuned-v0)"]
    assert names(old, renamed, new) == ["dqn", "dqn (tuned-v0)"]
    other_parts = Run.load(RELEASED.parents[1] / "release-1.1/runs/dqn").result
    assert [name[:15] for name in names(old, other_parts)] == ["dqn (tuned with", "dqn (tuned-v0)"]


@pytest.mark.parametrize(
    "settings",
    [
        {"n_steps": 3},
        {"target_update_interval": 400, "tau": 0.5, "max_grad_norm": 1, "buffer_size": 500},
        {"age_bins": 0, "reward_unit": 0, "idle_exploration": None},
        {"policy_kwargs": {"optimizer_kwargs": {"eps": 1e-5}}, "traffic_reward_unit": 3},
    ],
)
def test_released_settings_still_change_tuned_dqn(settings):
    small = {"n_envs": 5, "learning_starts": 400, "train_freq": 10, "gradient_steps": 2}
    problem = hg.scenario("rush-hour")
    plain, changed = (trained("dqn", problem, 1000, **small | more) for more in ({}, settings))
    assert changed.regret != plain.regret


@pytest.mark.parametrize("observation", ["age", "discrete"])
def test_a_saved_network_treats_ages_that_it_never_met_alike(tmp_path, observation):
    from stable_baselines3 import DQN

    env = EnvSettings(observation=observation, max_age=200)
    result = trained("dqn", hg.scenario("lh"), 6000, tmp_path, env)
    values = DQN.load(tmp_path / "model.zip").q_net
    ages = torch.tensor([[1], [2], [result.oldest_age], [200]]) - int(observation == "discrete")
    first, second, oldest, last = values(ages).tolist()
    assert first != second != oldest == approx(last)


def test_patience_changes_what_ppo_samples_but_not_its_greedy_action():
    from stable_baselines3 import PPO

    from hdmap_gym.learners.sb3.networks import PatientPolicy

    env = gym.make("HDMapRecruit-v0", max_age=2)
    policy = (model := PPO(PatientPolicy, env)).policy
    with torch.no_grad():
        policy.action_net.weight.zero_()
        policy.action_net.bias.copy_(torch.tensor([1.0, 1, 2, 1]).log())
        policy.idle_bias.fill_(np.log(6))
        policy.barrier = 0.5
        _, taken, bonus = policy.evaluate_actions(torch.ones(1, 1), torch.tensor([2]))
    assert hg.Policy.from_agent(model, env) == hg.Policy.from_table([2])
    sampled = hg.Policy.from_agent(model, env, deterministic=False)
    assert sampled.rows[0, 0] == approx([0.6, 0.1, 0.2, 0.1])
    plain = np.array([0.2, 0.2, 0.4, 0.2])
    assert (taken.item(), bonus.item()) == approx((np.log(0.2), (0.125 - plain) @ np.log(plain)))


def test_late_copies_wait_longer_by_their_share_of_the_greedy_wait():
    from hdmap_gym.learners.sb3.exploration import PatientDQN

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


def test_a_sampled_policy_whose_cost_overflows_does_not_lose_the_run(monkeypatch):
    from stable_baselines3 import PPO

    from hdmap_gym.learners.task import Recorded
    from hdmap_gym.study.learning_curve import LearningCurve

    env = gym.make("HDMapRecruit-v0")
    model = PPO("MlpPolicy", env)
    (spec,) = plan_runs(["ppo"], {"it": hg.scenario("default")}, [0], 1, guard=False)
    curve = LearningCurve(spec)
    curve.add(1, Recorded(model, env, sampled=True), None, None)
    rare = hg.Policy.from_probabilities([[1, 1e-200, 0, 0]])
    monkeypatch.setattr(curve._last, "sampled", rare)
    result = curve.result("done", {}, steps_taken=1).result
    assert (result.gap, result.sampled_gap) == (curve.last_point.gap, None)


def test_under_hidden_traffic_the_network_sees_arrival_rates(tmp_path, monkeypatch):
    from stable_baselines3 import PPO

    for slots in ("FINAL_SLOTS", "ROUGH_SLOTS"):
        monkeypatch.setattr(f"hdmap_gym.kinds.hidden.kind.{slots}", 2000)
    trained("ppo", hg.scenario("drift"), 4000, tmp_path, EnvSettings(observation="hidden"))
    model = PPO.load(tmp_path / "model.zip")
    env = gym.make("HDMapRecruitTraffic-v0", problem="drift", observation="hidden")
    assert model.observation_space == hg.wrappers.ArrivalRates(env).observation_space
    assert model.gamma == TUNED["ppo"]["hidden_gamma"]


def test_soap_comes_nearer_than_adam_to_least_squares_on_nearly_equal_features():
    from hdmap_gym.envs.wrappers import thermometer
    from hdmap_gym.learners.soap import Soap

    features = thermometer(200, 12)
    wanted = np.sin(np.log(np.arange(1, 201)) * 2).astype(np.float32)[:, None]
    least = np.linalg.lstsq(features, wanted)[1].item()

    def error(kind):
        weights = torch.zeros(1, 12, requires_grad=True)
        optimiser = kind([weights], lr=0.1)
        for step in range(300):
            optimiser.param_groups[0]["lr"] = 0.1 * (1 - step / 300)
            optimiser.zero_grad()
            loss = (torch.tensor(features) @ weights.T - torch.tensor(wanted)).square().sum()
            loss.backward()
            optimiser.step()
        return loss.item()

    assert least < error(Soap) < error(torch.optim.Adam) / 3


def test_a_sites_gain_keeps_growing_past_the_ages_that_were_met():
    (spec,) = plan_runs(["shared-q"], {"it": hg.random_city(1, 2, max_age=200)}, [0], 5000)
    result, policy = execute(spec)
    gains = policy.tables["priorities"][:, result.oldest_age :]
    assert (np.diff(gains) > 0).all()


@pytest.mark.parametrize("currency", [1, 1000])
def test_the_shared_network_comes_near_the_index_of_the_true_city(currency):
    def priced(site):
        weight = currency * site.beta / (1 - site.beta)
        vehicles = [one.model_copy(update={"cost": currency * one.cost}) for one in site.vehicles]
        return hg.Problem(beta=weight / (1 + weight), vehicles=vehicles)

    city = hg.City(sites=map(priced, hg.random_city(0, sites=2).sites), cap=1, max_age=20)
    assert trained("shared-q", city, 40_000).gap < hg.evaluate(city, "gain-index").gap + 0.02
