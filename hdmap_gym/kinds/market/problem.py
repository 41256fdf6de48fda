"""A market: two companies, each with a map of its own, bid for the same vehicles.

For each type a company offers nothing, or one of `bids` times that type's cost. An action has a
digit for each type, with type 0 lowest. A vehicle that comes sells to the higher offer alone, and a
tie goes by a fair coin. The buyer pays its own offer, and is updated if the data is good.

>>> cars = VehicleType(name="car", arrival=0.5, quality=0.8, cost=2)
>>> market = Market(betas=(0.2, 0.2), vehicles=[cars], bids=(1, 1.5))
>>> offer_text(market, 2)
'car at 3'
>>> effects(market).money[2].tolist()  # against no offer, the low bid and the high one
[1.5, 1.5, 0.75]
"""

from functools import lru_cache
from itertools import pairwise
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.checks import Number, Value, Whole, whole_number
from hdmap_gym.base.documents import Fields, Format, write_document
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.files import PathLike
from hdmap_gym.base.labels import quoted_if_misleading
from hdmap_gym.base.limits import LARGEST_COST, MAX_MARKET_ACTIONS, MAX_MARKET_AGE, MIN_BETA
from hdmap_gym.kinds.site.loss import (
    SQUARE,
    LossLike,
    LossSpec,
    checked_loss,
    loss_of,
    spelled_loss,
)
from hdmap_gym.kinds.site.problem import Problem, VehicleType
from hdmap_gym.scoring.kind import Stored

MARKET_FORMAT = Format()
COMPANIES = ("company_0", "company_1")


class Market(Value):
    """Two companies that buy from the same vehicles. Each pays its own cost, as on one site.

    Attributes:
        betas: Each company's weight on the loss.
        vehicles: The types, with steady traffic. None may be sure to come with good data.
        bids: The offers that may be made for a type, as rising multiples of its cost.
        max_age: Where ages stop, both in the state and in the loss.
        loss: What a stale map costs either company, as in `Problem`.
    """

    betas: tuple[Number, ...]
    vehicles: tuple[VehicleType, ...]
    bids: tuple[Annotated[Number, Field(gt=0)], ...] = (1.0, 1.5)
    max_age: Whole = 30
    loss: LossSpec = SQUARE

    @field_validator("loss", mode="before")
    @classmethod
    def _check_loss(cls, loss: Any) -> LossSpec:
        return checked_loss(loss)

    @model_validator(mode="after")
    def _check_market(self) -> Self:
        if len(self.betas) != 2 or not all(MIN_BETA <= beta <= 1 for beta in self.betas):
            raise InputError(
                f"betas: must be two numbers from {MIN_BETA:g} to 1, not {brief(list(self.betas))}"
            )
        if not self.bids or any(low >= high for low, high in pairwise(self.bids)):
            raise InputError(
                f"bids: must be one or more, each above the last, not {brief(list(self.bids))}"
            )
        if any(isinstance(vehicle.arrival, tuple) for vehicle in self.vehicles):
            raise InputError("vehicles: a market's traffic is steady, so give each one arrival")
        Problem(beta=1, vehicles=self.vehicles)  # a fleet must be sound as one site's is
        if self.action_count > MAX_MARKET_ACTIONS:
            raise InputError(
                f"bids: a market takes at most {MAX_MARKET_ACTIONS} actions, but these bids and "
                f"types make {len(self.bids) + 1}**{len(self.vehicles)}"
            )
        for index, vehicle in enumerate(self.vehicles):
            if vehicle.arrival == vehicle.quality == 1:
                raise InputError(
                    f"vehicles[{index}]: arrival times quality must be under 1 in a market, or the "
                    "long run could depend on where it starts"
                )
            if vehicle.cost * self.bids[-1] > LARGEST_COST:
                raise InputError(f"vehicles[{index}].cost: its top bid is over {LARGEST_COST:g}")
        whole_number("max_age", self.max_age, 2, MAX_MARKET_AGE)
        if not loss_of(self.loss)(self.max_age) <= LARGEST_COST:
            raise InputError(f"loss: is over {LARGEST_COST:g} at age {self.max_age}; lower max_age")
        return self

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(vehicle.name for vehicle in self.vehicles)

    @property
    def action_count(self) -> int:
        """The number of actions that each company has."""
        return int((len(self.bids) + 1) ** len(self.vehicles))

    @property
    def losses(self) -> Floats:
        """The loss at ages 1 to `max_age`."""
        return loss_of(self.loss)(np.arange(1, self.max_age + 1))

    @property
    def digits(self) -> Ints:
        """Shape (actions, types): which bid each action makes for each type, or 0 for none."""
        base = len(self.bids) + 1
        return np.arange(self.action_count)[:, None] // base ** np.arange(len(self.names)) % base

    @property
    def offers(self) -> Floats:
        """Shape (actions, types): the money that each action offers, or -inf for no offer."""
        amounts = np.array([0, *self.bids])[self.digits] * [one.cost for one in self.vehicles]
        return np.where(self.digits > 0, amounts, -np.inf)

    def with_loss(self, loss: LossLike | None, slot_seconds: float | None = None) -> Self:
        """This market under another loss, if one is given."""
        if loss is None:
            return self
        return self.model_copy(update={"loss": spelled_loss(loss, slot_seconds)})

    def to_dict(self) -> dict[str, Any]:
        """The fields as a file holds them; `Market(**fields)` is the way back."""
        return self.model_dump(mode="json")

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the market as TOML, YAML or JSON, by the file's ending."""
        write_document(path, MARKET_FORMAT, self.to_dict(), overwrite=overwrite)


MarketLike = Market | PathLike


def read_market(stored: Fields) -> Stored[Market] | None:
    """A file's market, or None if it holds something else."""
    keys = {key.strip().casefold() for key in stored}
    if not ("bids" in keys or {"betas", "vehicles"} <= keys):
        return None
    return Stored(Market.model_validate(MARKET_FORMAT.migrated(stored)))


def offer_text(market: Market, action: int) -> str:
    """For example "no offer", or "L at 2 + H at 4.5"."""
    made = zip(market.names, market.offers[action], strict=True)
    offers = [f"{quoted_if_misleading(name)} at {money:g}" for name, money in made if money >= 0]
    return " + ".join(offers) or "no offer"


class Effects(NamedTuple):
    """What a slot brings a company, by its own action and then its rival's.

    Attributes:
        money: What it expects to pay.
        outcomes: Along two more axes, the chance that it is updated (1) or not (0), and that its
            rival is.
    """

    money: Floats
    outcomes: Floats


@lru_cache(maxsize=16)
def effects(market: Market) -> Effects:
    """They are the same from either seat. They are shared: do not change them."""
    count = market.action_count
    money, outcomes = np.zeros((count, count)), np.zeros((count, count, 2, 2))
    outcomes[..., 0, 0] = 1
    for vehicle, offers in zip(market.vehicles, market.offers.T, strict=True):
        own, rivals = offers[:, None], offers[None, :]
        buys = vehicle.arrival * (own >= 0) * ((own > rivals) + (own == rivals) / 2)
        money += buys * own.clip(min=0)
        updates = buys * vehicle.quality
        after = outcomes * (1 - updates - updates.T)[..., None, None]
        after[..., 1, :] += updates[..., None] * outcomes.sum(axis=-2)
        after[..., :, 1] += updates.T[..., None] * outcomes.sum(axis=-1)
        outcomes = after
    return Effects(money, outcomes)
