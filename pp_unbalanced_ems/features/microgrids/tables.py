"""The tables of microgrids, and of their coordination."""

from collections.abc import Sequence
from dataclasses import asdict, fields

import numpy as np
import pandas as pd

from ...model.checks import Observed
from ...results.tables import long_table
from .admm.messages import Iteration, Negotiation
from .coupling import Coupling


def failures(negotiations: Sequence[Negotiation]) -> list[str]:
    """That of the first window that did not converge, and how many more there are."""
    reasons = [negotiation.failure for negotiation in negotiations if negotiation.failure]
    if len(reasons) > 1:
        return [f"{reasons[0]} Nor did it in {len(reasons) - 1} more of the {len(negotiations)} windows."]
    return reasons


def exchange_table(couplings: Sequence[Coupling], observed: Observed) -> pd.DataFrame:
    kva = np.vstack([observed.powers.metered_kva[coupling.microgrid.title] for coupling in couplings])
    prices = np.full(kva.shape, complex(np.nan, np.nan))
    for negotiation in observed.plan.records_of(Negotiation):
        agreed = np.vstack(negotiation.prices)
        prices[:, negotiation.start : negotiation.start + agreed.shape[1]] = agreed
    labels = {
        "microgrid": [coupling.name for coupling in couplings for _ in coupling.nodes],
        "phase": [observed.system.feeder.nodes.phase[node] for coupling in couplings for node in coupling.nodes],
    }
    values = {"p_kw": kva.real, "q_kvar": kva.imag, "p_price_per_kwh": prices.real, "q_price_per_kvarh": prices.imag}
    return long_table(labels, values)


def residual_table(negotiations: Sequence[Negotiation]) -> pd.DataFrame:
    rows = [
        {"window": window, "iteration": number, **asdict(iteration)}
        for window, negotiation in enumerate(negotiations)
        for number, iteration in enumerate(negotiation.iterations, 1)
    ]
    return pd.DataFrame(rows, columns=["window", "iteration", *(field.name for field in fields(Iteration))])
