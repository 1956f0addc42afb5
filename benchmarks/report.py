"""The size of report.html, and the processor time that it adds to a run: python benchmarks/report.py [STUDY.toml]"""

import sys
import tempfile
import time
from pathlib import Path

import pp_unbalanced_ems as ems
from pp_unbalanced_ems.results.report.page import page

study = sys.argv[1] if len(sys.argv) > 1 else Path(ems.__file__).parent / "demos" / "ieee123.toml"
result = ems.Study.from_file(study).solve(workers=1)
files = list(result._files())
result.summary()  # a run needs it anyway

before = time.process_time()
size = len(page(result, files).encode())
page_s = time.process_time() - before
with tempfile.TemporaryDirectory() as folder:
    result.save(folder)
run_s = time.process_time() - page_s
print(f"{size / 1e6:.2f} MB in {page_s:.2f} s, which is {page_s / run_s:.1%} of the run's {run_s:.1f} s")
