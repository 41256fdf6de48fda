"""The old place of a name that has moved."""

from hdmap_gym.core.city_actions import flat_numbers as flat_numbers
