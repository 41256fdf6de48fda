"""The earlier name of `site_table`."""

from hdmap_gym.traffic.site_table import Site as Site
from hdmap_gym.traffic.site_table import read_sites as read_sites
