"""What `denoise` achieves when it is told nothing, by content and by noise.

python -m benchmarks.blind DATA, where DATA has the folders bsd68, set12, textures and screen, and
real-camera, real-camera-2, real-microscopy, real-phone and real-oct, each with noisy/ and clean/.
"""

import argparse
import warnings
from pathlib import Path

from benchmarks.blind.tables import Bench
from training.pictures import print_header, print_row

TABLES = ("gaussian", "clean", "photons", "real", "structured", "kinds", "spots", "core", "speed")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("data", type=Path)
    add("--model", help="in place of the default one")
    add("--tables", nargs="+", choices=TABLES, default=TABLES)
    add("--photographs", default="bsd68", help="the folder of photographs")
    add("--every", type=int, default=1, help="take every nth photograph")
    add("--side", type=int, help="take a square of this side from each clean picture")
    add("--sheets", type=Path, help="a folder for contact sheets of the worst pictures")
    args = parser.parse_args()
    warnings.filterwarnings("ignore", category=UserWarning)
    bench = Bench(args.data, args.model, args.photographs, args.every, args.side, args.sheets)
    for table in args.tables:
        rows = getattr(bench, table)()
        print_header(*next(rows))
        for row in rows:
            print_row(*row)


if __name__ == "__main__":
    main()
