"""Random generators whose next draws are often extreme, so that rare noise shows at once.

A wrapper that changes one action in a million would pass any probe with fair dice.
"""

import random
from typing import Any

import numpy as np

_WORDS = 624  # in the Mersenne Twister's state, each of which gives one output
_LOWEST, _HIGHEST = 0, 0x12DD9BB3  # the words whose outputs have no bit set, and every bit


class LoadedDice:
    """Loads the global generators, and those from `stand_in`. Use it in `random_states_kept`."""

    def __init__(self) -> None:
        self._fair = np.random.default_rng(0)
        self._dice: list[Any] = [random, np.random]

    def stand_in(self, generator: Any) -> Any:
        """A generator of the same kind that `load` can load."""
        seed = len(self._dice)
        if isinstance(generator, np.random.Generator):
            self._dice.append(np.random.Generator(np.random.MT19937(seed)))
        elif isinstance(generator, random.Random):
            self._dice.append(random.Random(seed))
        else:
            self._dice.append(np.random.RandomState(seed))
        return self._dice[-1]

    def load(self) -> None:
        """Of each generator's next 300 or so draws, make a third lowest and a third highest."""
        faces = self._fair.integers(3, size=_WORDS // 4).repeat(4)
        fair = self._fair.integers(2**32, size=_WORDS)
        words = np.choose(faces, [_LOWEST, _HIGHEST, fair]).tolist()
        state = {"bit_generator": "MT19937", "state": {"key": words, "pos": 0}}
        for die in self._dice:
            if isinstance(die, np.random.Generator):
                die.bit_generator.state = state
            elif die is random or isinstance(die, random.Random):
                die.setstate((3, (*words, 0), None))
            else:
                die.set_state(state)
