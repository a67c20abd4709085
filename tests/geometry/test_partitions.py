import math
import tracemalloc

import numpy as np
import pytest

from fracfem.geometry.meshes.partitions import grid_owners
from fracfem.geometry.meshes.raw_mesh import RawMesh


@pytest.mark.parametrize("ranks", [2, 3, 7, 8, 100])
@pytest.mark.parametrize("counts", [[5000], [300, 200], [2000, 3], [60, 70, 80]])
def test_each_rank_gets_one_box_of_about_its_share(counts, ranks):
    blocks = np.indices(counts).reshape(len(counts), -1)
    owners = grid_owners(blocks, counts, ranks)
    sizes = np.bincount(owners, minlength=ranks)
    assert sizes.min() > 0 and sizes.max() < 1.15 * sizes.mean()
    for rank, size in enumerate(sizes):
        assert math.prod(np.ptp(blocks[:, owners == rank], axis=1) + 1) == size
    assert np.array_equal(grid_owners(blocks[:, 5::97], counts, ranks), owners[5::97])


def test_a_ranks_share_of_the_groups_costs_no_more_than_its_own_cells():
    count = 200_000
    cells = np.arange(count)[:, None] + [0, 1]
    groups = {(1, 1, "even"): cells[::2], (0, 2, "tenth"): np.arange(0, count, 10)[:, None]}
    raw = RawMesh("interval", 1, np.arange(count + 1.0)[:, None], cells, groups)
    raw.members_among(np.array([0]))
    tracemalloc.start()
    (even, evens), (tenth, tenths) = raw.members_among(np.array([30, 7, 19, 4]))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (even.tolist(), tenth.tolist(), evens, tenths) == ([0, 3], [0, 5], count / 2, count / 10)
    assert peak < count / 4
