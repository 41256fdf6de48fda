"""`python train.py ...` is `hdmap-gym train ...`."""

import sys

from hdmap_gym.cli.main import main

if __name__ == "__main__":
    sys.argv.insert(1, "train")
    main()
