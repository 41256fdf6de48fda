"""A city: many sites, of which only so many may recruit in one slot.

Its files have the same jobs as those of `site/`.
"""

from functools import partial

from hdmap_gym.kinds.city.problem import City, read_city
from hdmap_gym.kinds.city.scenarios import cities, named_city
from hdmap_gym.scoring.kind import Listing

CITY_ID = "HDMapRecruitCity-v0"

LISTING = Listing(
    noun="a city",
    problem_type=City,
    kind="hdmap_gym.kinds.city.kind:CityKind",
    named={name: (about, partial(named_city, name)) for name, about in cities().items()},
    read=read_city,
    envs={CITY_ID: "hdmap_gym.kinds.city.env"},
    argument="city",
    columns=lambda one: {"sites": len(one.sites), "cap": one.cap, "max_age": one.max_age},
    key="A city has several sites, of which only `cap` may recruit in one slot.",
)
