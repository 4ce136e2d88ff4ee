"""The table of the disk system in the slides of Reinecke, Telek and Wolter."""

import pytest
from cases import disk_sizes

TABLE = {
    (4, 2, 1): [59, 27, 31, 27, 27],
    (4, 2, 2): [41, 23, 23, 23, 23],
    (4, 4, 1): [842, 47, 61, 43, 46],
    (4, 4, 2): [444, 45, 45, 43, 43],
    (8, 2, 1): [229, 101, 117, 101, 101],
    (8, 2, 2): [145, 77, 77, 77, 77],
    (8, 4, 2): [7779, 494, 494, 433, 433],
}


@pytest.mark.parametrize("row", TABLE)
def test_the_disk_system_has_the_published_sizes(row):
    assert disk_sizes(*row) == TABLE[row]
