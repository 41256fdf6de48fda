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

    def rules(self) -> Any:
        """The switches with every action as a mask."""
        if not isinstance(self.switches, dict):
            return self._rule(self.switches)
        rules = {state: self._rule(rule) for state, rule in self.switches.items()}
        numbered = [str(index) for index in range(len(rules))]
        if self.states is None and set(rules) == set(numbered):
            return {int(state): rules[state] for state in numbered}
        return rules

    def _rule(self, rule: Any) -> list[tuple[Any, Any]]:
        if not isinstance(rule, list) or any(
            not isinstance(pair, list | tuple) or len(pair) != 2 for pair in rule
        ):
            raise InputError("switches: must be pairs of [first age, action]")
        bits = {name: 1 << index for index, name in enumerate(self.types or ())}
        return [(_number(age), _mask(action, bits)) for age, action in rule]


def _number(value: Any) -> Any:
    return int(value) if isinstance(value, str) and value.strip().isdecimal() else value


def _mask(action: Any, bits: dict[str, int]) -> Any:
    if not isinstance(action, list):
        return _number(action)
    for name in action:
        if not isinstance(name, str) or name not in bits:
            raise InputError(f"switches: {brief(name)} is not one of the policy's `types`")
    return sum(bits[name] for name in set(action))
