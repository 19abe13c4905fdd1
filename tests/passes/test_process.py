import subprocess
import sys

import pytest

# Collections run at every allocation, and each reports whether the frames were being sampled.
SCRIPT = """
import gc, sys, threading
from gipca_dask._passes.process import guard_stack_sampling

if sys.argv[1] == "guarded":
    guard_stack_sampling()
stop, collected = threading.Event(), []
for _ in range(20):
    threading.Thread(target=stop.wait).start()
def note(frame, event, what):
    if getattr(what, "__name__", "") == "_current_frames":
        collected.append(event)
sys.setprofile(note)
gc.callbacks.append(lambda phase, info: collected.append("gc"))
gc.set_threshold(1)
sys._current_frames()
sys.setprofile(None)
stop.set()
print("gc" in collected[collected.index("c_call") : collected.index("c_return")], gc.isenabled())
"""


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="only Python 3.11 collects within the call")
@pytest.mark.parametrize(("mode", "expected"), [("bare", "True True"), ("guarded", "False True")])
def test_no_garbage_is_collected_while_stacks_are_sampled(mode, expected):
    assert subprocess.check_output([sys.executable, "-c", SCRIPT, mode], text=True).strip() == expected
