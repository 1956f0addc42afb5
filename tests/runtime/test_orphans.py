import os
import select
import signal
import subprocess
import sys
from contextlib import suppress

import pytest

PROGRAM = """
import os, time
from pp_unbalanced_ems.runtime.workers import Workers

def work(shared, item):
    os.write(1, b"%d\\n" % os.getpid())
    time.sleep(100)

with Workers(2) as workers:
    list(workers.map(work, None, range(2)))
"""


@pytest.mark.skipif(os.name != "posix", reason="signals")
@pytest.mark.parametrize("name", ["SIGTERM", "SIGKILL"])
def test_busy_workers_end_with_their_parent_and_take_its_jobs_along(tmp_path, name):
    environment = {**os.environ, "TMPDIR": str(tmp_path)}
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "bufsize": 0, "start_new_session": True}
    with subprocess.Popen([sys.executable, "-c", PROGRAM], env=environment, **options) as parent:
        try:
            workers = {int(parent.stdout.readline()) for _ in range(2)}
            assert len(workers - {parent.pid}) == 2
            parent.send_signal(getattr(signal, name))
            # The pipe ends once the last process that has inherited it is gone.
            assert select.select([parent.stdout], [], [], 15)[0]
            assert parent.stdout.read() == b""
            assert not list(tmp_path.glob("pp-ems-*"))
        finally:
            with suppress(ProcessLookupError):
                os.killpg(parent.pid, signal.SIGKILL)  # the group that this test began
