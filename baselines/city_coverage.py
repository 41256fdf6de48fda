"""How often an estimate's 95% interval holds the exact gap, in cities where that is known."""

from timing import Row, show

from hdmap_gym.core.city_scenarios import as_city
from hdmap_gym.scoring.city.comparison import city_baseline
from hdmap_gym.scoring.city.evaluate import evaluate_city
from hdmap_gym.scoring.city.simulation import estimated_score

SEEDS, SLOTS = 400, 20_000
CASES = [("pair", "whittle"), ("trio", "gain-index"), ("trio", "myopic"), ("trio", "random")]


def coverage(name: str, comparison: str) -> Row:
    city = as_city(name)
    policy = city_baseline(comparison, city)
    gap = evaluate_city(city, policy).gap
    scores = (estimated_score(city, policy, SLOTS, seed) for seed in range(SEEDS))
    share = sum(abs(score.gap - gap) <= 1.96 * (score.std_error or 0) for score in scores) / SEEDS
    what = f"{comparison} on {name}, {SEEDS} estimates of {SLOTS:,} slots"
    return Row(what, f"{share:.1%}", "about 95%", 0.92 <= share <= 0.98)


if __name__ == "__main__":
    show([coverage(*case) for case in CASES])
