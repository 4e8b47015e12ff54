"""python -m boss_asktell is the command boss-asktell."""

from ._cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
