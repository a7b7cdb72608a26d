"""Run the judges, and exit with an error if any answer is wrong."""

import argparse
import importlib
import math
import os
import pkgutil
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

TOPICS = [m.name for m in pkgutil.iter_modules([str(Path(__file__).parent)]) if m.name[0] != "_"]


def run(topic, share, pool):
    """Print a line for each family of `topic`, and return the number of wrong answers."""
    print(f"== {topic}")
    total = Counter()
    for label, (judge, count) in importlib.import_module(f"stress.{topic}").JUDGES.items():
        answers = list(pool.map(judge, range(math.ceil(share * count)), chunksize=1 + count // 60))
        total.update(answers)
        tally = ", ".join(f"{n} {answer}" for answer, n in sorted(Counter(answers).items()))
        print(f"{label:28}{tally}", flush=True)
        if wrong := [seed for seed, answer in enumerate(answers) if answer == "wrong"]:
            print("  wrong at seeds", wrong)
    undecided = total["undecided"] / total.total()
    print(f"{total.total()} in all, {undecided:.1%} undecided, {total['wrong']} wrong\n")
    return total["wrong"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("topics", nargs="*", help=f"any of {', '.join(TOPICS)}; all by default")
    parser.add_argument("--share", type=float, default=1.0, help="the share of the seeds to run")
    parser.add_argument("--workers", type=int, help="processes; one for each core by default")
    options = parser.parse_args()
    with ProcessPoolExecutor(options.workers) as pool:
        sys.exit(sum(run(topic, options.share, pool) for topic in options.topics or TOPICS) > 0)
