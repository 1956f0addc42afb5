"""The tables of microgrids, and of their coordination."""

from dataclasses import asdict, fields
from typing import Any

import numpy as np
import pandas as pd

from ..model.case import Case
from ..model.microgrids import Iteration
from ..model.plan import Plan
from ..validation.findings import Validation
from .tables import long_table

TABLES = ("microgrids", "residuals")  # saved where they have rows
NOT_CONVERGED = "not converged"


def failures(plan: Plan) -> list[str]:
    """That of the first window that did not converge, and how many more there are."""
    reasons = [negotiation.failure for negotiation in plan.negotiations if negotiation.failure]
    more = f" Nor did it in {len(reasons) - 1} more of the {len(plan.negotiations)} windows." * (len(reasons) > 1)
    return [reasons[0] + more] if reasons else []


def figures(case: Case, plan: Plan) -> dict[str, Any]:
    """For the summary."""
    if not case.couplings:
        return {}
    iterations = sum(len(negotiation.iterations) for negotiation in plan.negotiations)
    return {"coordination": "admm" if plan.negotiations else "central", "admm_iterations": iterations}


def exchange_table(case: Case, plan: Plan, validation: Validation) -> pd.DataFrame:
    rows = [(coupling.name, node) for coupling in case.couplings for node in coupling.nodes]
    kva = np.vstack([np.zeros((0, plan.periods)), *validation.flows.coupling_kva])
    prices = np.full(kva.shape, complex(np.nan, np.nan))
    if plan.negotiations:
        prices = np.hstack([np.vstack(negotiation.prices) for negotiation in plan.negotiations])
    labels = {"microgrid": [name for name, _ in rows], "phase": [case.feeder.nodes.phase[node] for _, node in rows]}
    values = {"p_kw": kva.real, "q_kvar": kva.imag, "p_price_per_kwh": prices.real, "q_price_per_kvarh": prices.imag}
    return long_table(labels, values)


def residual_table(plan: Plan) -> pd.DataFrame:
    rows = [
        {"window": window, "iteration": number, **asdict(iteration)}
        for window, negotiation in enumerate(plan.negotiations)
        for number, iteration in enumerate(negotiation.iterations, 1)
    ]
    return pd.DataFrame(rows, columns=["window", "iteration", *(field.name for field in fields(Iteration))])
