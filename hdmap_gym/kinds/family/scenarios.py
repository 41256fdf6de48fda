"""The named families. They share their test members, and differ in those to train on."""

from collections.abc import Callable
from functools import partial

from hdmap_gym.kinds.family.problem import Family

FAMILIES: dict[str, tuple[str, Callable[[], Family]]] = {
    "mixed": ("Three vehicle types, with every figure drawn anew", Family),
    "mixed-100": ("The same, with 100 members to train on", partial(Family, members=100)),
    "mixed-10": ("The same, with only 10", partial(Family, members=10)),
}
