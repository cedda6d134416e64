"""The step of tightening that comes before the c-transform back."""

import numpy as np

from geomatch.solvers.transport import pricing
from geomatch_storage.paging import Pager
from geomatch_storage.windows import Window


def test_a_row_rises_by_its_share_of_each_entrys_slack():
    def paged(*arrays):
        pager = Pager()
        return tuple(Window(pager).paged(pager.wrap(np.array(x))) for x in arrays)

    entries, rises = np.array([[0, 0, 2], [0, 1, 1], [1, 1, 4]]), np.array([1.0, 2.0, 3.0])
    rows, columns = paged([3, 4], [1.0, 0.5]), paged([2, 5], [0.0, 2.0])
    pricing._find_rises(entries, rows, columns, rises)
    # The slacks are 0, 3 and 4.5. An entry's share is its mass over that of both its ends.
    np.testing.assert_allclose(rises, [0, 3 * 1 / 8, 4.5 * 4 / 9])
