"""Serve 3,000 towns from 40 cities, none of which may take more than its share of the people.

    python assign_to_sites.py [SPARE]

SPARE is how much more than an equal share a city may take: 0.1 by default.
"""

import sys
from pathlib import Path

import numpy as np

import geomatch
from geomatch_tools import read_points

HERE = Path(__file__).parent
spare = float(sys.argv[1]) if len(sys.argv) > 1 else 0.1

towns = read_points(HERE / "towns.csv", columns=["longitude", "latitude", "population"])
sites = read_points(HERE / "cities.csv", columns=["longitude", "latitude"])[:40]
places, people = towns[:, :2], towns[:, 2]

for name, share in (("no limit", len(sites)), ("with limits", 1 + spare)):
    capacity = np.ceil(share * people.sum() / len(sites))
    # An optimal plan splits fewer towns than there are sites. One that is only near it may not.
    plan = geomatch.transport(
        places, sites, people, capacity=capacity, eps=1e-8, metric="haversine"
    )
    loads = np.bincount(plan.col_ind, plan.mass)
    split = np.count_nonzero(np.bincount(plan.row_ind) > 1)
    print(
        f"{name}: {plan.mean_cost:.1f} km a person, largest load {loads.max():.0f}, {split} split"
    )

# The duals are shadow prices: the person-kilometres that one more place at a site would save.
print(f"one more place saves at most {-plan.v.min():.1f} km")
