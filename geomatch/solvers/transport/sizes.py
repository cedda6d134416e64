"""How many entries a block has, and the memory that it takes. Nothing here loads numba."""

PATCHED_SIZE = 131_072  # of a block for patches or Sinkhorn, which need only that its cuts be few
# The most entries in a patch, sweep by sweep. A pivot takes longer in a large patch, so small ones
# do what they can first.
OPENING_PATCHES, MIDDLE_PATCHES, LARGE_PATCHES = (256, 512), (512, 1024), (1024,) * 3
BLOCK_SIZE = 32_768  # of a block for the simplex method, at first
MIN_LARGEST = 5 * PATCHED_SIZE // 4  # blocks are cut from a sample, so some are too large
LARGEST_SHARE = 60  # so that the level with a 64th of the finest's entries is one block
MIN_BLOCKS = 4  # with fewer, the several rounds that blocks need take longer than one whole solve
MAX_BLOCK_DIMENSIONS = 8  # above this, nearly all of a block lies at its edge
BLOCK_SHARE = 0.85  # of the tiles' budget, that blocks may take


def block_bytes(entries: int, dim: int) -> int:
    """The peak while a block is solved. A patch's costs are a full matrix."""
    return entries * (500 + 24 * dim) + 4 * min(entries, max(LARGE_PATCHES)) ** 2


def largest_block(entries: int) -> int:
    """The limit on blocks in a run that does not stall, from the finest level's entries."""
    return max(MIN_LARGEST, entries // LARGEST_SHARE)


def planned_bytes(rows: int, dim: int) -> int:
    """For the largest block of a run that does not stall."""
    entries = 3 * rows  # patches leave more than a basis has
    most = entries if dim > MAX_BLOCK_DIMENSIONS else largest_block(2 * rows)
    return block_bytes(min(entries, most), dim)
