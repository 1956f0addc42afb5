"""One study under several formulations."""

import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd

from ..errors import EmsError, EmsWarning, InfeasibleError, InputError
from ..formulations.base import Formulation
from ..strategies.concluding import FAILED_VALIDATION

COLUMNS = (
    *("formulation", "status", "cost", "native_cost", "cost_error_percent"),
    *("max_voltage_error_pu", "max_current_error_a", "max_violation_pu", "seconds", "note"),
)


def compare(solve: Callable[..., Any], formulations: Sequence[Formulation]) -> pd.DataFrame:
    """A formulation that refuses the study, or finds no schedule, gets a row that says why."""
    rows = []
    for formulation in formulations:
        started = time.perf_counter()
        row = dict[str, Any](formulation=formulation.kind)
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", FAILED_VALIDATION, EmsWarning)
                result = solve(formulation=formulation)
        except EmsError as error:
            kinds = ((InputError, "refused"), (InfeasibleError, "infeasible"), (EmsError, "failed"))
            row |= {"status": next(word for kind, word in kinds if isinstance(error, kind)), "note": str(error)}
        else:
            validation = result.validation
            row |= {key: getattr(validation, key) for key in COLUMNS if key.startswith(("native", "max"))}
            row |= {"status": result.status, "cost": result.cost, "note": " ".join(result.faults)}
            if validation.native_cost:
                row["cost_error_percent"] = 100 * (result.cost - validation.native_cost) / abs(validation.native_cost)
        rows.append({**row, "seconds": time.perf_counter() - started})
    return pd.DataFrame(rows, columns=COLUMNS)
