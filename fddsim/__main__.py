"""Lets `python -m fddsim` stand for the `fddsim` command."""

from fddsim.cli.main import main

if __name__ == "__main__":
    main()
