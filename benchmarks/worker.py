"""Fit once for each line of input, and print the seconds and the log-likelihood.

Arguments: the folder that holds the haftreg to time, a pickled frame, and a formula.
"""

import sys
import time

import pandas as pd


def serve(folder: str, path: str, formula: str) -> None:
    sys.path.insert(0, folder)
    import haftreg

    if not haftreg.__file__.startswith(folder):
        sys.exit(f"haftreg came from {haftreg.__file__}, and not from {folder}.")
    data = pd.read_pickle(path)
    for _ in sys.stdin:
        start = time.perf_counter()
        fit = haftreg.haft(formula, data)
        is_complete = fit.converged and fit.params.notna().all() and fit.bse.notna().all()
        seconds = time.perf_counter() - start
        if not is_complete:
            sys.exit(f"The fit of {formula} is incomplete.")
        print(seconds, fit.llf, flush=True)


if __name__ == "__main__":
    serve(*sys.argv[1:])
