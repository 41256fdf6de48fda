"""The sizes past which input is refused, and the defaults that several folders share."""

from hdmap_gym.base.errors import InputError

MIN_BETA = 1e-12
MAX_TYPES = 2_000
MAX_LISTED_TYPES = 12  # wherever all 2**K actions are listed
MAX_STATES = 2_016
MAX_AGE = 1_000_000  # thresholds are listed up to here
MAX_CLOCK_SLOTS = 10_000_000  # after which the slots meet the same hours again
MAX_CITY_SITES = 10_000
MAX_FLAT_ACTIONS = 4_096
MAX_JOINT_STATES = 2_000_000  # a larger city gets a bound and estimates
MAX_FAMILY_TYPES = 8
MAX_TEST_MEMBERS = 1_000
MAX_MARKET_ACTIONS = 64
MAX_MARKET_AGE = 200
LARGEST_COST = 1e100  # where ages stop: so that sums over slots, and their squares, stay finite
MAX_PLAN_SITES = 10_000_000
MAX_LEDGER_ROWS = 100_000_000
MAX_MONTHS = 100_000  # that are simulated
MAX_DATASET_STEPS = 100_000_000
MAX_DATASET_CELLS = 1_000_000_000  # of its observations
MAX_FILE_BYTES = 100_000_000
MAX_TABLE_CELLS = 100_000_000  # of any array by age, traffic state and action

TOLERANCE = 1e-10  # of the RVI family, as in the paper
WORK_LIMIT = 2_000_000_000  # action evaluations: a few seconds
EPISODE_STEPS = 1_000
DEFAULT_MAX_AGE = 1_000  # where observations saturate


def check_listable(types: int, purpose: str) -> None:
    """Refuse a fleet whose actions are too many to list."""
    if types > MAX_LISTED_TYPES:
        raise InputError(
            f"vehicles: {purpose} lists every action, so it takes at most "
            f"{MAX_LISTED_TYPES} vehicle types, not {types}"
        )


def check_table_size(field: str, cells: int) -> None:
    """Refuse a table that would not fit in an ordinary machine's memory."""
    if cells > MAX_TABLE_CELLS:
        raise InputError(
            f"{field}: this needs a table of {cells:,} entries; the limit is {MAX_TABLE_CELLS:,}"
        )
