"""`python -m pdgx` is the `pdgx` command."""

from pdgx.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
