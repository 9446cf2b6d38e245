"""Run the command line as `python -m ratefit`."""

from ratefit.cli.app import main

if __name__ == "__main__":
    main()
