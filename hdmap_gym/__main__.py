"""`python -m hdmap_gym` is `hdmap-gym`."""

from hdmap_gym.cli.main import main

if __name__ == "__main__":
    main()
