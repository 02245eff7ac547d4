"""A program's density is NumPyro's own, or it is refused: for programs drawn from a grammar.

    python benchmarks/programs.py [--replicates 120]

tests/grammar.py has the grammar of distributions, constraints, factors and handlers. Each process
takes many programs, so compiled code that served the wrong one would show.
"""

import sys
from collections import Counter
from contextlib import nullcontext
from pathlib import Path

from common import arguments

import memoe_ppl as mm
from memoe_ppl.running import map_jobs

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from grammar import choices, outcome


def attempt(seed):
    try:
        found = outcome(seed)
    except Exception as error:
        found = repr(error)
    if found not in ("equal", "both impossible", "refused"):
        print(seed, choices(seed), found, flush=True)
        return "wrong"
    return found


if __name__ == "__main__":
    options = arguments(__doc__, 120)
    with mm.process_pool(options.workers) if options.workers else nullcontext() as pool:
        counts = Counter(map_jobs(attempt, range(options.replicates), pool))
    print(dict(counts))
    sys.exit("wrong" in counts)
