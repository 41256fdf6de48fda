"""plan.json: the terms, the totals, the sites as they were given, and every policy and figure."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hdmap_gym.base.errors import InputError
from hdmap_gym.base.files import PathLike, detect_encoding, to_json, write_file
from hdmap_gym.base.formats import Format
from hdmap_gym.base.limits import MAX_AGE
from hdmap_gym.planning.network.plan import FIGURES, Plan
from hdmap_gym.planning.network.terms import Terms
from hdmap_gym.tables.table_file import about
from hdmap_gym.traffic.network_file import ending_of, network_fields, network_from, read_large_json

PLAN_FORMAT = Format()


def plan_json(plan: Plan) -> str:
    """A line for each key, and one list for each column, so that millions of sites stay quick."""
    head = PLAN_FORMAT.stamped({"kind": "plan", **plan.summary()})
    bulk = {
        "network": network_fields(plan.network),
        "from_ages": plan.from_ages.tolist(),
        "actions": plan.actions.tolist(),
        "figures": {name: _strict(values) for name, values in plan.figures.items()},
    }
    texts = {key: to_json(value, indent=None).strip() for key, value in head.items()}
    for key, value in bulk.items():
        texts[key] = json.dumps(value, allow_nan=False, separators=(",", ":"))
    return "{\n" + ",\n".join(f'  "{key}": {text}' for key, text in texts.items()) + "\n}\n"


def save_plan(plan: Plan, path: PathLike, overwrite: bool) -> None:
    write_file(path, plan_json(plan), overwrite=overwrite)


def holds_plan(path: PathLike) -> bool:
    """Whether this is a plan's file rather than a file of sites, wherever its keys have moved."""
    if ending_of(Path(path)) != ".json":
        return False
    data = Path(path).expanduser().read_bytes()
    text = data.decode(detect_encoding(data), errors="replace")
    return '"from_ages"' in text and '"lower_bound"' in text


def load_plan(path: PathLike) -> Plan:
    with about(Path(path)):
        fields = read_large_json(Path(path).expanduser())
        if not isinstance(fields, dict) or fields.get("kind") != "plan":
            raise InputError("is not a plan, as `plan --out` writes it")
        return _plan_from(PLAN_FORMAT.migrated(fields))


def _plan_from(fields: dict[str, Any]) -> Plan:
    network = network_from(fields.get("network"))
    count, states, types = network.arrivals.shape
    from_ages = _array(fields, "from_ages", (count, states, -1), MAX_AGE)
    if not (from_ages.max(axis=2) > 0).all():
        raise InputError("from_ages: every policy needs a first step")
    figures = {name: _array(fields.get("figures"), name, (count,)) for name in FIGURES}
    by_type = fields.get("spending_by_type")
    return Plan(
        network=network,
        terms=Terms.model_validate(fields.get("terms")),
        lower_bound=float(_array(fields, "lower_bound", ())),
        price=None if fields.get("price") is None else float(_array(fields, "price", ())),
        spending_by_type={name: float(_array(by_type, name, ())) for name in network.types},
        from_ages=from_ages.astype(np.int64),
        actions=_array(fields, "actions", from_ages.shape, 2**types - 1).astype(np.int16),
        figures=figures | {"impossible": figures["impossible"] == 1},
    )


def _array(fields: Any, key: str, shape: tuple[int, ...], most: int | None = None) -> NDArray[Any]:
    """A size of -1 in `shape` is any. With `most`, the entries are whole numbers up to it."""
    try:
        values = np.array(fields[key], float)
        sound = all(size in (found, -1) for found, size in zip(values.shape, shape, strict=True))
    except (KeyError, TypeError, ValueError, OverflowError):
        sound = False
    if sound and most is not None:
        sound = values.size > 0 and (values == values.round().clip(0, most)).all()
    if not sound:
        raise InputError(f"{key}: is missing, or does not fit the plan's sites")
    return values


def _strict(values: NDArray[Any]) -> list[Any]:
    """The values as a list, with infinite and undefined ones spelled as `to_json` spells them."""
    if np.isfinite(values).all():
        return list(values.tolist())
    cells = values.astype(object)
    cells[np.isnan(values)], cells[np.isinf(values)] = None, "inf"
    return list(cells)
