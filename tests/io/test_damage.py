import random

import pytest

from tests.io.damage import read_damaged, write_samples


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(20))
def test_a_damaged_file_is_refused_or_read_soundly(tmp_path, seed):
    rng = random.Random(seed)
    for path in write_samples(tmp_path):
        read_damaged(path, rng)
