"""`python -m cpmcore` is the `cpmcore` command."""

from cpmcore._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
