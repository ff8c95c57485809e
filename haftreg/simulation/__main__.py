"""Run the paper's full study on all cores: python -m haftreg.simulation results.csv"""

import argparse

from haftreg.simulation.study import run_study

if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m haftreg.simulation", description=__doc__)
    parser.add_argument("path", help="the CSV file to write")
    parser.add_argument("--replicates", type=int, default=1000, help="data sets in each setting")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--reml", action="store_true", help="score the corrected fits")
    parser.add_argument("--jobs", type=int, default=-1, help="workers, by default one per core")
    arguments = parser.parse_args()
    study = run_study(
        replicates=arguments.replicates,
        rng=arguments.seed,
        n_jobs=arguments.jobs,
        reml=arguments.reml,
    )
    study.to_csv(arguments.path, index=False, float_format="%.6g")
