"""Cities through the public interface, the command line and the harness."""

import gymnasium as gym
import numpy as np
import pytest

import hdmap_gym as hg
from hdmap_gym.kinds import kind_of, load
from hdmap_gym.kinds.city.solvers.solve import reference_of
from hdmap_gym.scoring.kind import EnvSettings
from hdmap_gym.scoring.panels import Learned


def test_a_city_is_read_like_any_problem(tmp_path):
    city = hg.random_city(0, sites=2, cap=1)
    city.save(tmp_path / "mine.toml")
    loaded = load(tmp_path / "mine.toml")
    assert (loaded.name, loaded.problem) == ("mine", city)
    assert load(load("trio").problem).name == "trio"
    assert load(city.to_dict()).problem == city
    facts = kind_of(load("pair", loss="linear").problem).facts()
    assert (facts.beta, facts.loss, facts.sites, facts.cap) == ((0.3, 0.05), ("linear",) * 2, 2, 1)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
@pytest.mark.parametrize(("name", "action"), [("trio", None), ("trio", "flat"), ("town", None)])
def test_regret_is_the_advantage_of_what_was_served(name, action, mode):
    kind, watched = kind_of(load(name).problem), []
    arguments = kind.env_arguments(EnvSettings(action=action, max_episode_steps=4))
    env = gym.make_vec(**arguments, num_envs=3, autoreset_mode=mode).unwrapped
    env.watchers.append(lambda played: watched.extend(kind.advantage(played)))
    env.reset(seed=0)
    env.action_space.seed(0)
    found = []
    for _ in range(12):
        ages, real, asked = env.ages, ~env.ended, env.action_space.sample()
        info = env.step(asked)[4]
        served = env.dynamics.masks_of(asked) * (
            info["served"] | info.get("final_info", info)["served"]
        )
        found.extend(reference_of(kind.problem).advantage(ages, served)[real])
    assert found == pytest.approx(watched)
    assert sum(found) > 0


@pytest.mark.parametrize(
    ("name", "first", "how"), [("trio", "optimal", "exact"), ("town", "gain-index", "estimated")]
)
def test_the_panels_show_who_is_served_and_the_gap_by_site(name, first, how):
    kind = kind_of(load(name).problem)
    score = hg.evaluate(name, "oldest-first", slots=4_000)
    runs = {
        "oldest": [Learned(None, score.gap, None, kind.details(score))],
        "failed": [Learned(None, np.inf, None, {})],
    }
    served, gaps = kind.panels(runs)
    assert list(served.maps) == [f"{first} ({how})", f"oldest ({how})"]
    assert np.nansum(served.maps[f"oldest ({how})"][:, 0]) == 0  # never a site just updated
    assert gaps.series["oldest"].sum() == pytest.approx(100 * score.gap)
    assert gaps.y_label == f"gap to the {score.against} (%), {how}"


def test_the_commands_say_what_each_figure_is(cli):
    assert "exact optimum" in cli("solve", "pair", "--out", "best.json").out
    assert cli.json("evaluate", "best.json", "--problem", "pair")["gap"] == 0
    assert "over the optimum; exact" in cli("evaluate", "myopic", "--problem", "pair").out
    assert cli.json("solve", "town")["average_cost"] is None
    shown = cli("evaluate", "whittle", "--problem", "town", "--slots", 400).out
    assert "over the lower bound; estimated" in shown
    assert "optimum" not in shown
    assert "no optimal policy" in cli.refusal("solve", "town", "--out", "none.json")
    assert "not for a single site" in cli.refusal("evaluate", "best.json", "--problem", "lh")


@pytest.mark.parametrize(("name", "exact"), [("pair", True), ("town", False)])
def test_an_agent_scores_as_its_policy_does(name, exact):
    cap, env = load(name).problem.cap, gym.make("HDMapRecruitCity-v0", city=name)

    def oldest_first(ages):
        return 3 * (np.argsort(np.argsort(-ages, kind="stable")) < cap)

    kind = kind_of(load(name).problem)
    policy = kind.policy_of(oldest_first, env)
    score = kind.score(policy, 0) if exact else kind.estimate(oldest_first, env, 0, final=False)
    assert (policy is not None, score.exact) == (exact, exact)
    expected = hg.evaluate(name, "oldest-first", slots=20_000).gap
    assert score.gap == pytest.approx(expected, abs=0 if exact else 5 * score.std_error)
    assert kind.details(score)["gap_by_site"] == list(score.gap_by_site)
