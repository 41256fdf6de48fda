"""What a study is asked to do, by a file and by flags, and the runs that this comes to.

A suite is a named list of problems, with the terms of their runs. It never changes.
"""

from pathlib import Path
from typing import Annotated, Any, NamedTuple

from pydantic import Field, field_validator

from hdmap_gym.base.checks import Name, Value, Whole
from hdmap_gym.base.documents import Format, document
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.files import PathLike
from hdmap_gym.kinds import KINDS, listings_of, load, problem_names, settings_for
from hdmap_gym.scoring.kind import EnvSettings, Suite
from hdmap_gym.study.algorithms import is_algorithm
from hdmap_gym.study.arms import (
    MAX_RUNS,
    Arm,
    Posed,
    plan_arms,
    specs_of,
    starting_arms,
)
from hdmap_gym.study.manifest import Manifest, run_folder
from hdmap_gym.study.results import RunSpec
from hdmap_gym.study.settings import listed_values, typed

_PLAIN = {"observation": "age", "action": None}
_HIDDEN = {"observation": "hidden", "action": None}
_FLAT = {"observation": "age", "action": "flat"}

DEFAULT_SUITE = "standard-v1"
SUITES = {
    "standard-v0": Suite(
        {
            name: {}
            for name in ("default", "lh", "hl", "none-l", "none-h", "table1-1e-4", "four-types")
        },
        steps=500_000,
        guard=True,
    ),
    "standard-v1": Suite(
        dict.fromkeys(("lh", "none-h", "four-types", "long-wait", "deadline", "rush-hour"), _PLAIN)
        | {"drift": _HIDDEN, "trio": _FLAT},
        steps=1_000_000,
        guard=False,
    ),
    "cities-v0": Suite(
        {"pair": _FLAT, "trio": _FLAT, "quartet": _FLAT, "town": _PLAIN, "city": _PLAIN},
        steps=1_000_000,
        guard=False,
    ),
} | {name: suite for listing in KINDS for name, suite in listing.suites.items()}

STUDY_FORMAT = Format()
DEFAULT_STEPS = 500_000  # for runs outside a suite
_DEFAULT_SEEDS = 10


class Plan(NamedTuple):
    """The folder's manifest with the new runs in it, and those that were asked for, by folder."""

    manifest: Manifest
    specs: dict[Path, RunSpec]
    notes: list[str]


class StudyConfig(Value):
    """A benchmark as its file gives it. `seeds` counts seeds from 0.

    What is left out comes from the study that is to grow, else from the suite or the defaults.
    """

    algos: Annotated[tuple[str, ...], Field(min_length=1)] | None = None
    problems: Annotated[tuple[str, ...], Field(min_length=1)] | None = None
    seeds: Annotated[Whole, Field(ge=1)] | None = None
    steps: Annotated[Whole, Field(ge=1)] | None = None
    preset: str | None = None
    settings: dict[str, Any] = Field(default_factory=dict)
    vary: dict[str, list[Any]] = Field(default_factory=dict)
    label: tuple[Name, ...] = ()
    loss: Any = None
    guard: bool | None = None
    env: EnvSettings = EnvSettings()

    @field_validator("label", mode="before")
    @classmethod
    def _empty_is_none(cls, value: Any) -> Any:
        return () if value is None else value

    @field_validator("algos", "problems", "label", mode="before")
    @classmethod
    def _one_is_a_list(cls, value: Any) -> Any:
        return [value] if isinstance(value, str) else value

    @classmethod
    def load(cls, path: PathLike) -> "StudyConfig":
        """Problem files are looked for beside the benchmark's own."""
        with document(path, STUDY_FORMAT) as data:
            for key, table in data.items():
                if key.strip().casefold() == "settings" and isinstance(table, dict):
                    data[key] = typed(_by_full_name(table))
                if key.strip().casefold() == "vary" and isinstance(table, dict):
                    data[key] = {
                        name: _values(name, one) for name, one in _by_full_name(table).items()
                    }
            config = cls.model_validate(data)
        named = {*SUITES, *problem_names()}
        problems = config.problems and tuple(
            name if name.casefold() in named else str(Path(path).parent / name)
            for name in config.problems
        )
        return config.model_copy(update={"problems": problems})

    def plan(self, stored: Manifest | None = None) -> Plan:
        """`stored` is the study that is in the folder already. It gains the new runs."""
        asked = self._shared(stored)
        if stored and (conflict := next(stored.conflicts(asked), None)):
            raise InputError(
                f"the study in this folder was made with other settings ({conflict}); choose "
                "another folder, or pass --overwrite to discard its runs"
            )
        _check_one_measure((stored.problems if stored else {}) | asked.problems)
        manifest, first = stored or asked, next(iter(asked.problems.values()))
        starts, notes = self._starts(stored, first)
        arms = plan_arms(starts, first, self.settings, self.vary)
        seeds = self.seeds or (stored.most_seeds if stored else _DEFAULT_SEEDS)
        if len(arms) * len(asked.problems) * seeds > MAX_RUNS:
            raise InputError(f"seeds: a benchmark holds at most {MAX_RUNS:,} runs")
        specs = specs_of(arms, asked.problems, range(seeds), asked.steps, asked.guard)
        folders = {id(arm): manifest.add(arm, asked.problems, seeds) for arm in arms}
        by_folder = {
            run_folder(folders[id(arm)], spec.problem_name, spec.seed): spec for arm, spec in specs
        }
        return Plan(manifest, by_folder, notes)

    def _starts(self, stored: Manifest | None, posed: Posed) -> tuple[list[Arm], list[str]]:
        known = list(stored.arms.values()) if stored else []
        if known and not (self.algos or self.label or self.preset):
            return known, []
        usual = listings_of(posed.problem)[0].algos
        algos = self.algos or list(dict.fromkeys(arm.algo for arm in known)) or usual
        presets = {arm.preset for arm in known if arm.preset}
        preset = self.preset or (presets.pop() if len(presets) == 1 else "tuned")
        starts, notes = [], []
        given = {key.rpartition(".")[2] for key in (*self.settings, *self.vary)}
        for arm in starting_arms(algos, self.label, preset, posed):
            alike = (one for one in known if (one.algo, one.preset) == (arm.algo, arm.preset))
            defaults = dict(next(alike, arm).defaults)
            kept = [name for name in defaults if defaults[name] != arm.defaults.get(name)]
            if kept := [name for name in kept if name not in given]:
                notes.append(f"{arm.algo} keeps the folder's stored {', '.join(kept)}.")
            if stored and (first := stored.arms.get(arm.algo)) and first.algo not in algos:
                notes.append(
                    f"The folder's runs/{arm.algo} are runs of {first.algo}, not of {arm.algo}."
                )
            labels = {one.label for one in known if one.algo == arm.algo}
            label = arm.label or (labels.pop() if len(labels) == 1 else None)
            starts.append(Arm(arm.algo, label, arm.preset, defaults, defaults))
        return starts, notes

    def _shared(self, stored: Manifest | None) -> Manifest:
        """The problems that were asked for, and what all their runs share."""
        sources = self.problems or (() if stored else (DEFAULT_SUITE,))
        suites = {name: SUITES[name] for name in map(str.casefold, sources) if name in SUITES}
        terms = next(iter(suites.values()), stored or Suite({}, DEFAULT_STEPS, guard=False))
        guard = terms.guard if self.guard is None else self.guard
        if self.guard is None and len({suite.guard for suite in suites.values()}) > 1:
            raise InputError(
                f"problems: {' and '.join(suites)} differ in the guard; run them apart"
            )
        if guard and any(not suite.guard for suite in suites.values()):
            raise InputError(
                f"guard: {' and '.join(suites)} scores agents as they stand; name other problems "
                "with --problem"
            )
        given = self.env.model_dump(exclude_unset=True)
        env = (stored.env if stored else EnvSettings()).model_copy(update=given)
        asked = Manifest(self.steps or (stored or terms).steps, env, guard)

        # Suites go first, so that a problem which is also named alone is posed as they pose it.
        wanted = [one for suite in suites.values() for one in suite.problems.items()]
        wanted += [(source, {}) for source in sources if source.casefold() not in SUITES]
        again = {name: one for suite in suites.values() for name, one in suite.again.items()}
        for source, fixed in wanted:
            loaded = load(again.get(source, source), loss=self.loss)
            name, problem = loaded.name, loaded.problem
            name = name.replace(again[source], source, 1) if source in again else name
            for setting in given.keys() & fixed.keys():
                if given[setting] not in (
                    fixed[setting],
                    EnvSettings.model_fields[setting].default,
                ):
                    raise InputError(
                        f"{setting}: the suite fixes it; leave it out, or name other problems "
                        "with --problem"
                    )
            own = stored.problems[name].env if stored and name in stored.problems else env
            if own.observation == EnvSettings().observation:  # the default, which a kind may lack
                own = settings_for(problem, EnvSettings(**own.model_dump(exclude={"observation"})))
            posed = Posed(problem, own.model_copy(update=given | dict(fixed)))
            if asked.problems.setdefault(name, posed).problem != problem:
                raise InputError(f"problems: two different ones are named {name!r}; rename a file")
        if stored and not sources:
            if self.loss is not None:
                raise InputError("loss: name the problems that it is for, with --problem")
            asked.problems = dict(stored.problems)
        return asked


def _check_one_measure(problems: dict[str, Posed]) -> None:
    examples = {listings_of(one.problem)[0].measure: name for name, one in problems.items()}
    if len(examples) > 1:
        first, second, *_ = examples.values()
        raise InputError(
            f"problems: {first} and {second} cannot be ranked together; give each its own folder"
        )


def _by_full_name(table: dict[str, Any]) -> dict[str, Any]:
    """A table under an algorithm's name holds that algorithm's entries."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        if isinstance(value, dict) and is_algorithm(key):
            flat |= {f"{key}.{name}": entry for name, entry in value.items()}
        else:
            flat[key] = value
    return flat


def _values(name: str, given: Any) -> Any:
    if isinstance(given, str):
        return listed_values(name, given)
    return typed(given if isinstance(given, list) else [given])
