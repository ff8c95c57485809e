"""What the studies share: data sets in batches, fits with no warnings, and the printed table."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

from haftreg._types import Seed
from haftreg.data.inputs import read_inputs
from haftreg.design.sample import read_formula
from haftreg.model.fitting import fit_formula
from haftreg.model.model import Model
from haftreg.model.options import Options
from haftreg.runtime import generator, run_tasks

AnySetting = TypeVar("AnySetting")
Answer = TypeVar("Answer")

_DATA_SETS_IN_A_BATCH = 25


def run_batches(
    run_batch: Callable[[AnySetting, int, np.random.Generator], Answer],
    settings: Sequence[AnySetting],
    replicates: int,
    rng: Seed,
    n_jobs: int,
    progress: bool | None = None,
) -> list[list[Answer]]:
    """Return each setting's answers, batch by batch. They do not depend on the workers.

    `run_batch` takes a setting, a number of data sets to draw, and the generator to draw them by.
    """
    starts, random = range(0, replicates, _DATA_SETS_IN_A_BATCH), generator(rng)
    sizes = [min(_DATA_SETS_IN_A_BATCH, replicates - start) for start in starts]
    tasks = [(each, size, int(random.integers(2**63))) for each in settings for size in sizes]
    answers = run_tasks(partial(_seeded, run_batch), tasks, n_jobs, progress, "Simulation study")
    return [answers[i : i + len(sizes)] for i in range(0, len(answers), len(sizes))]


def _seeded(run_batch: Callable[..., Answer], task: tuple[Any, int, int]) -> Answer:
    setting, size, seed = task
    return run_batch(setting, size, np.random.default_rng(seed))


def fit_table(text: str, table: Any, **options: Any) -> Model:
    """Fit simulated data as haft() would, without announcing the result."""
    inputs = read_inputs(table)
    return fit_formula(read_formula(text, inputs, {}), inputs, {}, Options(**options))


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    top, *body = (f"| {' | '.join(cells)} |" for cells in (header, *rows))
    return "\n".join([top, "|" + "---|" * len(header), *body])
