"""The sizes at which work is cut up, or goes another way.

They are read from `SIZES` whenever they are needed. So a test that lowers one takes small data down
the paths of large data, everywhere at once. A size that no test changes stays beside its code.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise


@dataclass(slots=True)
class Sizes:
    # Reading sources

    # A band is the rows of a matrix that one task reads at a time.
    band_values: int = 4 * 2**20
    # So many tasks keep a cluster busy. Beyond that, a task takes several bands or slabs.
    ample_tasks: int = 64
    # The compiled loop looks logs up in a table, and is slow if more counts than this miss it.
    most_untabled_share: float = 0.1
    text_piece_bytes: int = 24 * 2**20
    text_batch_characters: int = 2**20
    longest_line_bytes: int = 128 * 2**20
    sample_files_in_a_task: int = 24
    # Samples, in the search for duplicates.
    compared_in_a_task: int = 2**15

    # Stores and sweeps

    # A panel is one chunk of each wide study, or one chunk of a tall study.
    panel_bytes: int = 48 * 2**20
    smallest_panel_bytes: int = 2 * 2**20
    narrowest_panel: int = 256
    # The stored values in a slab of sparse counts, and in a chunk of them.
    slab_entries: int = 2**22
    chunk_entries: int = 2**18
    # The labels of cells in a chunk. Their metadata and scores have chunks in proportion.
    chunk_labels: int = 2**16
    # The bytes of a slab that the planner tries, in turn.
    slab_budgets: Sequence[int] = tuple(256 * 2**20 // 2**step for step in range(8))
    # Labels and other small arrays are written in tasks if there are more than one task takes.
    arrays_in_a_task: int = 64
    # In values. The slabs, which the planner has sized, bound it too.
    largest_held_study: int = 2**40
    export_band_values: int = 2**22
    # Scores of more samples, or of more studies, are one Parquet table and not a CSV file for each.
    largest_score_table: int = 100_000
    most_score_tables: int = 50
    # The report draws on a random sample of so many cells.
    reported_cells: int = 250_000
    export_text_values: int = 2**18
    # A category with more levels is absorbed: it gets no columns in a design.
    most_coded_levels: int = 64
    scores_boxed_by_the_driver: int = 2**20
    first_notice_seconds: float = 5.0
    heartbeat_seconds: float = 3.0

    # The fit

    # Up to this many samples or genes, a whole Gram matrix is quicker than iterating.
    largest_study_gram: int = 400
    # The axes take many steps to settle, so a Gram matrix pays for longer than within a study.
    largest_axes_gram: int = 1000
    # A smaller eigenproblem takes only milliseconds, and stays on the driver.
    smallest_sent_gram: int = 400
    # More studies than this are taken one by one, even if they are too large to hold.
    very_many_studies: int = 64
    first_rank_limit: int = 30
    most_prior_genes: int = 2**13
    most_genes_for_all_pairs: int = 3000
    # Work goes tile by tile, so that the temporaries stay small and in the cache.
    covariance_tile_values: int = 2**18
    covariance_block_values: int = 2**22
    network_block_genes: int = 2048
    network_group_bytes: int = 2**27
    varimax_genes: int = 50_000

    # Comparing studies

    # The axes come from so many genes, and their loadings from so many samples.
    compared_sample_side: int = 4096
    # One sweep adds up gene sets for at most so many pairs of a set and a sample.
    compared_set_values: int = 2**22

    # Programs

    # Real data need about 10 rounds, and up to 160 if `count` forces many programs out of noise.
    most_rotation_rounds: int = 300
    # With more samples than this, the bootstrap's law is as good as a gamma with its two moments.
    most_bootstrapped_samples: int = 500
    samples_in_a_half: int = 25_000
    prior_genes_of_a_sign: int = 2500
    loadings_in_a_task: int = 2**16
    # Workers hold all of a graph's inputs and results at once, so large ones go in several graphs.
    loadings_in_a_graph: int = 2**20
    # The sample of single cells that gives the first noise levels and axes has at most so many.
    sampled_cells: int = 12_000
    sampled_values: int = 6 * 2**20
    factorised_cells_for_a_program: int = 200


SIZES = Sizes()


def deal(work: Sequence[float], tasks: int) -> list[range]:
    """Deal jobs, in their order, to at most so many tasks that get about as much work each.

    It never depends on the number of workers, so sums keep their order on any cluster.
    """
    total = sum(work)
    ends = accumulate(work)
    task = [(end - own / 2) * tasks // total for own, end in zip(work, ends, strict=True)]
    starts = [job for job in range(len(task)) if job == 0 or task[job] != task[job - 1]]
    return [range(*edges) for edges in pairwise([*starts, len(task)])]
