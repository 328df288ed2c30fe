"""The texts' worked examples."""

import numpy as np
from pytest import approx

from support.shared import SHARED, shared_json


def case(file, id_):
    return next(one for one in shared_json(f"cases/{file}.json") if one["id"].removeprefix(f"{file}-") == id_)


def case_ids(file, *methods):
    if not SHARED.exists():
        return ["absent"]
    return [one["id"] for one in shared_json(f"cases/{file}.json") if one["method"] in methods]


def check(case, **ours):
    """Against the recomputed figures, within the case's own tolerance."""
    for key, value in ours.items():
        tolerance = case["tolerance"].get("recomputed_abs") or case["tolerance"].get(key, 1e-3)
        apart = np.array(value, float) - np.array(case["recomputed"][key], float)
        if key.endswith("_deg"):
            apart = (apart + 180) % 360 - 180
        assert apart == approx(0, abs=tolerance), (key, value, case["recomputed"][key])
