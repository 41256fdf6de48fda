"""A policy for a family: a single site's policy for each member that is scored."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hdmap_gym.base.documents import Format, damage_as_input_error, document
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.files import PathLike, to_json, write_file
from hdmap_gym.kinds.family.problem import Family
from hdmap_gym.kinds.site.policy import Policy
from hdmap_gym.kinds.site.problem import Problem

FAMILY_POLICY_FORMAT = Format()


@dataclass(frozen=True, repr=False)
class FamilyPolicy:
    """What an agent does on each member whose figures it is shown. `Policy.from_agent` gives one.

    Attributes:
        family: The family that it is for.
        test: The `Policy` for each of `family.test`.
        training: The same for the first training members, up to 100 of them.
    """

    family: Family
    test: tuple[Policy, ...]
    training: tuple[Policy, ...]

    def __post_init__(self) -> None:
        wanted = len(self.family.test_numbers), len(self.family.training_numbers)
        if (len(self.test), len(self.training)) != wanted:
            raise InputError(
                "policy: needs {} test and {} training members' policies".format(*wanted)
            )

    @classmethod
    def from_function(cls, family: Family, choose: Callable[[Problem], Policy]) -> "FamilyPolicy":
        """From a function that gives the policy for a member."""
        training = family.problems_at(family.training_numbers)
        return cls(family, tuple(map(choose, family.test)), tuple(map(choose, training)))

    def to_dict(self) -> dict[str, Any]:
        """The policy as its file holds it; `from_dict` is the way back."""
        return {
            "family": self.family.to_dict(),
            "test": [one.to_dict() for one in self.test],
            "training": [one.to_dict() for one in self.training],
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "FamilyPolicy":
        with damage_as_input_error():
            parts = (tuple(map(Policy.from_dict, data[name])) for name in ("test", "training"))
            return cls(Family(**data["family"]), *parts)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the policy as JSON."""
        data = FAMILY_POLICY_FORMAT.stamped(self.to_dict())
        write_file(path, to_json(data, indent=None), overwrite=overwrite)

    @classmethod
    def load(cls, path: PathLike) -> Any:
        """Read what `save` wrote. The file of a single site's `Policy` gives that."""
        with document(path, FAMILY_POLICY_FORMAT, "json") as data:
            return cls.from_dict(data) if "family" in data else Policy.from_dict(data)

    def __repr__(self) -> str:
        return f"<FamilyPolicy for {len(self.test)} test and {len(self.training)} training members>"


def fitted_to(family: Family, policy: FamilyPolicy) -> FamilyPolicy:
    """The policy, if the family has the members that it is for. Its loss and limit may differ."""
    shared = min(len(policy.training), len(family.training_numbers))
    ours, theirs = (
        one.figures_at(np.append(one.test_numbers, np.arange(shared)))
        for one in (family, policy.family)
    )
    if not np.array_equal(ours, theirs):
        raise InputError("policy: it is for another family's members; score the agent itself")
    if shared == len(policy.training):
        return policy
    return FamilyPolicy(family, policy.test, policy.training[:shared])


def shared_rule(policy: FamilyPolicy) -> Policy | None:
    """The one policy that it follows on all members, if there is one."""
    first = policy.test[0]
    return first if all(one == first for one in policy.test + policy.training) else None
