"""A step's doses, as the kernels take them."""

from collections.abc import Iterator

from estimators.interface import Step

DRUGS = ("propofol", "remifentanil")
_LARGEST_DOSE = 1e9
"""Far beyond any real dose, and small enough that nothing overflows."""


def rates_of(step: Step) -> tuple[float, float]:
    """Each drug's rate a minute."""
    return (
        min(step.rates.get("propofol", 0.0), _LARGEST_DOSE) / 60,
        min(step.rates.get("remifentanil", 0.0), _LARGEST_DOSE) / 60,
    )


def gives(step: Step, drug: str) -> bool:
    bolus = any(each.drug == drug and each.amount > 0 for each in step.boluses)
    return bolus or step.rates.get(drug, 0.0) > 0


def stretches(step: Step) -> Iterator[tuple[float, tuple[float, float]]]:
    """Cut a step at its boluses: each stretch's seconds, and the boluses that open it."""
    left, opening = float(step.duration_s), (0.0, 0.0)
    for bolus in sorted(step.boluses, key=lambda each: -each.age_s):
        if bolus.drug in DRUGS:
            yield max(0.0, left - bolus.age_s), opening
            left, amount = min(left, bolus.age_s), min(bolus.amount, _LARGEST_DOSE)
            opening = (amount, 0.0) if bolus.drug == "propofol" else (0.0, amount)
    if left > 0 or any(opening):
        yield left, opening
