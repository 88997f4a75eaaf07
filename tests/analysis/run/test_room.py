from pathlib import Path

import jax
import pytest

import fbstjax as fb
from fbstjax.analysis.run import _room

LIMIT = Path("/proc/sys/vm/max_map_count")


@pytest.mark.skipif(not LIMIT.exists(), reason="only Linux limits a process's memory maps")
@pytest.mark.parametrize("crowded", [False, True])
def test_programs_are_dropped_only_when_maps_run_short(crowded, faithful, monkeypatch):
    cleared = []
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(True))
    monkeypatch.setattr(_room, "RESERVE", int(LIMIT.read_text()) if crowded else 0)
    monkeypatch.setattr(_room, "_next_count", 0.0)
    assert fb.decide(0, faithful, 2).rejected
    assert cleared == [True] * crowded
