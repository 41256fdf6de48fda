"""The fields of a policy's file."""

from typing import Any, Self

from pydantic import model_validator

from hdmap_gym.base.checks import Name, Value
from hdmap_gym.base.errors import InputError, brief


class PolicyRecord(Value):
    """Either `switches`, or `probabilities` with the first age of each of their rows."""

    types: tuple[Name, ...] | None = None
    states: tuple[Name, ...] | None = None
    switches: Any = None
    first_ages: tuple[int, ...] | None = None
    probabilities: list[Any] | None = None

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if (self.switches is None) == (self.probabilities is None):
            raise InputError("a policy needs either `switches` or `probabilities`")
        return self

    def row_starts(self) -> tuple[int, ...]:
        rows = len(self.probabilities or ())
        if self.first_ages is not None and len(self.first_ages) != rows:
            raise InputError(f"first_ages: {len(self.first_ages)} ages for {rows} rows")
        return self.first_ages or tuple(range(1, rows + 1))

    def switches_as_masks(self) -> Any:
        """A file may give an action as the names of its types, and a number as text."""
        if not isinstance(self.switches, dict):
            return self._as_masks(self.switches)
        by_state = {state: self._as_masks(pairs) for state, pairs in self.switches.items()}
        numbered = [str(index) for index in range(len(by_state))]
        if self.states is None and set(by_state) == set(numbered):
            return {int(state): by_state[state] for state in numbered}
        return by_state

    def _as_masks(self, pairs: Any) -> list[tuple[Any, Any]]:
        if not isinstance(pairs, list) or any(
            not isinstance(pair, list | tuple) or len(pair) != 2 for pair in pairs
        ):
            raise InputError("switches: must be pairs of [first age, action]")
        bits = {name: 1 << index for index, name in enumerate(self.types or ())}
        return [(_number(age), _mask(action, bits)) for age, action in pairs]


def _number(value: Any) -> Any:
    return int(value) if isinstance(value, str) and value.strip().isdecimal() else value


def _mask(action: Any, bits: dict[str, int]) -> Any:
    if not isinstance(action, list):
        return _number(action)
    for name in action:
        if not isinstance(name, str) or name not in bits:
            raise InputError(f"switches: {brief(name)} is not one of the policy's `types`")
    return sum(bits[name] for name in set(action))
