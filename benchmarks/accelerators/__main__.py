"""Compile for an A100 and a TPU v5e, and count: python -m benchmarks.accelerators"""

import argparse
import sys

from benchmarks.accelerators import offline


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chips", nargs="+", choices=("A100", "v5e"), default=["A100", "v5e"])
    parser.add_argument("--only", default="", help="only the rows whose title matches this pattern")
    parser.add_argument("--interfaces", action="store_true", help="compile every interface instead")
    options = parser.parse_args()
    offline.ensure([sys.executable, "-m", "benchmarks.accelerators", *sys.argv[1:]])

    from benchmarks.accelerators import interfaces, table  # Only now may JAX be loaded.

    (interfaces if options.interfaces else table).report(options.chips, options.only)


if __name__ == "__main__":
    main()
