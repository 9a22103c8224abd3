"""The reading of an optimized program, and the guard around libtpu. No compiler is started."""

import pytest

from benchmarks.accelerators import counts, offline

PROGRAM = """
%fused (a: f32[8]) -> f32[8] {
  %a = f32[8]{0} parameter(0)
  ROOT %b = f32[8]{0} negate(%a)
}
%test (c: (pred[], f32[8])) -> pred[] {
  %c = (pred[], f32[8]{0}) parameter(0)
  ROOT %d = pred[] get-tuple-element(%c), index=0
}
%inner (e: (pred[], f32[8])) -> f32[8] {
  %e = f32[8]{0} parameter(0)
  ROOT %f = f32[8]{0} fusion(%e), kind=kLoop, calls=%fused
}
%step (g: f32[8]) -> f32[8] {
  %g = f32[8]{0} parameter(0)
  %h = f32[8]{0} copy(%g)
  %i = f32[8]{0} while(%h), condition=%test, body=%inner
  %j = f32[8]{0} while(%i), condition=%test, body=%inner, metadata={op_name="f/rarely/while"}
  ROOT %k = f32[8]{0} while(%j), condition=%test, body=%inner, b={"known_trip_count":{"n":"3"}}
}
ENTRY %main (l: f32[8]) -> f32[8] {
  %l = f32[8]{0} parameter(0)
  ROOT %m = f32[8]{0} while(%l), condition=%test, body=%step
}
"""


def test_a_step_counts_each_kind_of_loop():
    assert counts.of_step(PROGRAM) == counts.Cost(launches=5, decisions=4, traffic=5 * 64)


def test_it_refuses_to_run_where_it_cannot_leave_the_network(monkeypatch):
    monkeypatch.setattr(offline, "cut_off", lambda: False)
    monkeypatch.setattr(offline.shutil, "which", lambda name: None)
    with pytest.raises(SystemExit, match="no network"):
        offline.ensure(["true"])
