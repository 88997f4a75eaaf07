"""The default procedure as pure functions of fixed shapes, for `jit`, `vmap` and `scan`."""

from fbstjax.gaussian.calls._pure import STRUCTURES, Decision, Selection, Tests, decide, select

__all__ = ["STRUCTURES", "Decision", "Selection", "Tests", "decide", "select"]
