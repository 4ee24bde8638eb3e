#!/usr/bin/env python3
"""The BIDS App's entry point: the same as the `bids-mrs` command."""

import sys

from bids_mrs.cli.app import main

if __name__ == "__main__":
    sys.exit(main())
