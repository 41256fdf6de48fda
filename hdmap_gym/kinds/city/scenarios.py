"""The named cities, which are the test set, and random ones to tune on."""

from functools import cache
from typing import NamedTuple

import numpy as np

from hdmap_gym.base.arrays import Floats
from hdmap_gym.base.checks import whole_number
from hdmap_gym.base.limits import DEFAULT_MAX_AGE, MAX_CITY_SITES
from hdmap_gym.kinds.city.problem import City
from hdmap_gym.kinds.site.problem import Problem, VehicleType

# A random site's arrival, quality and cost of L, then of H.
_LOWEST = (0.2, 0.4, 0.5, 0.3, 0.7, 1.5)
_HIGHEST = (0.9, 0.8, 1.5, 0.95, 0.95, 4.0)
_SMALL_MAX_AGES = {2: 60, 3: 48, 4: 30}  # by the number of sites, as in the named cities


def cities() -> dict[str, str]:
    """Each named city, with a line about it."""
    return {name: named.about for name, named in NAMED_CITIES.items()}


@cache
def named_city(name: str) -> City:
    named = NAMED_CITIES[name]
    figures = np.array(named.sites.split(), float).reshape(-1, 7)
    return _city(figures[:, 0] / 1000, figures[:, 1:] / 100, named.cap, named.max_age)


def random_city(seed: int, sites: int = 3, cap: int = 1, max_age: int | None = None) -> City:
    """A city like the named ones, the same for the same seed.

    Beta is log-uniform from 0.01 to 0.5, and type H is dearer than L and mostly better. Unless
    `max_age` is given, a city of up to four sites is small enough to solve.
    """
    sites = whole_number("sites", sites, 1, MAX_CITY_SITES)
    draws = np.random.default_rng([whole_number("seed", seed), sites]).random((sites, 7))
    fleets = _LOWEST + draws[:, 1:] * np.subtract(_HIGHEST, _LOWEST)
    if max_age is None:
        max_age = _SMALL_MAX_AGES.get(sites, DEFAULT_MAX_AGE)
    return _city((0.01 * 50 ** draws[:, 0]).round(4), fleets.round(3), cap, max_age)


def _city(betas: Floats, fleets: Floats, cap: int, max_age: int) -> City:
    sites = tuple(
        Problem(
            beta=beta,
            vehicles=tuple(
                VehicleType(name=name, arrival=arrival, quality=quality, cost=cost)
                for name, (arrival, quality, cost) in zip("LH", fleet, strict=True)
            ),
        )
        for beta, fleet in zip(betas.tolist(), fleets.reshape(-1, 2, 3).tolist(), strict=True)
    )
    return City(sites=sites, cap=cap, max_age=max_age)


class NamedCity(NamedTuple):
    """In `sites`, each site is seven whole numbers.

    They are beta in thousandths, then the arrival, quality and cost of type L and those of type H,
    in hundredths.
    """

    about: str
    cap: int
    max_age: int
    sites: str


_PAIR = """
    300 30 60 100 50 80 250    50 80 70 100 90 90 200
"""
_TRIO = """
    500 30 60 100 60 80 250   100 80 70 100 90 90 200    20 50 50  50 60 90 400
"""
_FOURTH = """
    250 70 40  80 85 85 300
"""
_TOWN = """
    346 68 71 140 47 86 376   304 60 47  91 95 73 230   412 51 48  82 89 78 257
    117 76 60  58 67 71 174    21 69 51 119 41 73 156   158 80 49  74 31 86 225
     17 65 64  95 40 86 289    54 32 77 136 75 95 295    39 28 64 102 58 95 360
     16 82 40 115 50 88 388    80 73 42 117 38 81 233    13 72 44  76 36 87 225
     12 22 49 101 31 71 317    79 29 52  63 48 80 205    22 36 52 106 88 86 262
     10 33 65  91 85 93 224    42 41 67  60 48 92 243   446 48 73  96 36 84 203
    363 69 61 142 66 94 329    20 41 74  60 94 71 337
"""
_CITY = """
     18 52 71 121 78 81 350    81 26 58  55 91 94 234    34 74 48  68 42 79 307
    434 35 78 106 89 90 190   127 29 40  90 80 84 198   269 84 49  95 71 93 182
     87 88 64 122 80 83 222   101 57 54 135 54 82 340   242 82 66  75 85 93 329
    201 56 60 108 40 87 365    19 73 68  62 33 85 205    34 63 66 125 67 78 153
     16 33 61 122 44 80 384    48 70 65 116 61 84 325    19 76 75  55 43 76 174
     17 65 45  57 91 80 285    64 44 58  69 68 76 186    23 49 77 110 94 80 215
    161 33 80  89 48 77 226   391 89 62  73 31 72 224   124 64 74 132 53 87 261
    173 33 79  52 70 79 350    18 82 40 124 76 83 194    45 51 49  66 85 84 218
    116 64 45 108 68 73 225   293 61 49  89 60 88 365    14 23 58  52 40 73 172
    116 27 63 147 39 89 296    19 86 69  88 88 73 358   271 28 77 128 89 77 335
    212 44 41  51 63 84 181   118 24 59 101 43 71 376   281 61 41 103 93 89 322
     12 60 49 149 31 76 370    16 41 52 138 75 93 198    14 44 71 112 91 88 170
     34 34 51 117 59 89 154   351 31 70 134 33 84 394    10 55 57  88 43 75 216
     23 41 76 145 47 71 217   286 32 66  59 53 74 304    43 74 61  90 31 91 160
     70 89 72  86 90 76 295    95 70 52  90 51 93 334    38 74 65  75 62 72 203
     14 26 65 133 84 75 387    37 68 64  98 75 92 324    73 80 70  87 94 80 160
    435 86 61 125 75 72 349   117 88 59  78 80 84 368    12 68 76  68 36 82 313
    118 57 54 121 94 83 249   444 32 63 134 81 89 320    58 88 40  92 59 88 222
     22 51 65 103 87 82 201   123 47 41  90 37 86 376   176 87 46 134 80 76 268
     20 42 61  89 55 88 319    16 60 71  53 79 71 257    45 21 43 117 47 83 191
    111 85 70  87 92 79 220    52 89 55  79 65 86 340   161 67 56  94 94 82 340
     41 21 56 102 56 75 190    12 69 61 132 86 89 349   343 84 73 140 53 95 373
    241 79 70 107 64 93 222   125 85 51  66 50 81 277    25 37 46  97 39 79 193
    119 63 49 150 48 93 225    90 61 63  84 81 86 290    66 40 56 123 76 95 332
    486 43 51 150 58 84 367    16 28 59  70 34 88 288    59 65 52  90 52 86 265
     96 58 63  55 81 93 167   183 60 70  52 32 84 289    15 74 44 139 82 88 364
     31 63 41 125 42 71 340    13 65 78 104 66 89 336    71 24 79 123 61 87 213
     25 23 56 107 37 75 247    10 77 46 141 67 78 168   118 24 53 150 84 88 296
    113 72 75  60 88 94 296    37 24 54  54 74 85 333   301 42 70 124 66 72 366
     86 53 74  62 32 87 329    80 59 71 133 72 88 277    19 76 42  67 67 79 372
     32 54 48 134 53 88 334    58 28 79  54 84 74 257    57 50 64 118 74 72 243
     21 88 62 149 44 87 280    36 33 64 139 62 83 386    28 45 75  58 32 87 270
    348 60 51 116 59 86 199    13 84 74  65 37 91 327    58 79 73 132 89 90 151
    122 27 76 132 69 81 322
"""

NAMED_CITIES = {
    "pair": NamedCity("Two sites, one served at a time", 1, 60, _PAIR),
    "trio": NamedCity("Three sites, one served at a time", 1, 48, _TRIO),
    "quartet": NamedCity("The trio and a fourth site, two at a time", 2, 30, _TRIO + _FOURTH),
    "town": NamedCity("20 sites, three at a time; scored against a bound", 3, 1000, _TOWN),
    "city": NamedCity("100 sites, 15 at a time; scored against a bound", 15, 1000, _CITY),
}
