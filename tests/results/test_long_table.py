import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from pp_unbalanced_ems.results.folder import write_files
from pp_unbalanced_ems.results.long_table import LongTable

NAMES = st.text(st.sampled_from('ab%s,"\n =-@é{'), max_size=5)


@settings(deadline=None, derandomize=True)
@given(st.lists(NAMES, min_size=3, max_size=3), arrays(np.float64, (3, 4)), arrays(np.float32, (3, 4)))
def test_its_file_is_byte_for_byte_what_pandas_writes(tmp_path_factory, names, doubles, singles):
    folder = tmp_path_factory.mktemp("tables")
    cells = [(t, names[k], k, doubles[k, t], singles[k, t]) for t in range(4) for k in range(3)]
    frame = pd.DataFrame(cells, columns=["period", "name", "winding", "a", "b"])
    table = LongTable({"name": names, "winding": [0, 1, 2]}, {"a": doubles, "b": singles})
    write_files(folder, {"ours.csv": table, "theirs.csv": frame})
    assert (folder / "ours.csv").read_bytes() == (folder / "theirs.csv").read_bytes()
    pd.testing.assert_frame_equal(table.frame(), frame)
