"""How often an estimate's 95% interval holds the exact gap, in cities where that is known."""

from timing import Row, show

import hdmap_gym as hg
from hdmap_gym.kinds import load
from hdmap_gym.kinds.city.score import estimated_score

SEEDS, SLOTS = 400, 20_000
CASES = [("pair", "whittle"), ("trio", "gain-index"), ("trio", "myopic"), ("trio", "random")]


def coverage(name: str, comparison: str, slots: int = SLOTS) -> Row:
    city = load(name).problem
    policy = hg.baseline(comparison, city)
    gap = hg.evaluate(city, policy).gap
    scores = (estimated_score(city, policy, slots, seed) for seed in range(SEEDS))
    share = sum(abs(score.gap - gap) <= 1.96 * (score.std_error or 0) for score in scores) / SEEDS
    what = f"{comparison} on {name}, {SEEDS} estimates of {slots:,} slots"
    return Row(what, f"{share:.1%}", "about 95%", 0.92 <= share <= 0.98)


if __name__ == "__main__":
    show([coverage(*case) for case in CASES] + [coverage("trio", "random", 10 * SLOTS)])
