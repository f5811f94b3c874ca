"""Time bdq beside its peers: python benchmarks/run.py [WORD ...] runs the cases whose names hold a word."""

import os
import sys

for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"


def main(words: list[str]) -> int:
    from cases import CASES
    from chains import CHAINS
    from growth import GROWTH
    from queues import QUEUES
    from studies import STUDIES
    from transients import TRANSIENTS

    print("| work | bdq | beside | its time | ratio | target | answers |\n|---|---|---|---|---|---|---|")
    wrong = 0
    for case in [*CASES, *TRANSIENTS, *CHAINS, *QUEUES, *STUDIES, *GROWTH]:
        if not words or any(word in case.__name__ for word in words):
            try:
                for line in case():
                    print(line, flush=True)
                    wrong += not line.is_right
            except ModuleNotFoundError as error:
                print(f'| {case.__name__} | skipped: {error.name} is missing; pip install ".[peers]" |')
    return 1 if wrong else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
