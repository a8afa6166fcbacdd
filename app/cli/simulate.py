"""`bedside simulate`: a virtual patient, or a cohort of them, as CSV recordings."""

from __future__ import annotations

import re
import shlex
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from app.cli.choosing import COVARIATE_FLAGS
from app.cli.console import Refusal, say
from app.cli.output import Output, keep_apart, writing
from app.cli.progress import progress

if TYPE_CHECKING:
    from estimators.spec import Covariates, Spec
    from estimators.virtual import Case, Scenario, Series

_SECONDS = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400}
_LONGEST_S = 31 * 86_400


def command(
    estimator: Annotated[
        str | None, typer.Option(metavar="NAME", help="Whose virtual patient to simulate.")
    ] = None,
    scenario: Annotated[
        str | None, typer.Option(metavar="NAME", help="One of those that --list shows.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, max=2**31, metavar="N", help="Which patient.")] = 0,
    duration: Annotated[
        str | None, typer.Option(metavar="TIME", help="Seconds, or as in 90min or 24h.")
    ] = None,
    output: Output = None,
    truth: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write the hidden true values.")
    ] = None,
    patients: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help="Write a cohort for `bedside fit` into folder OUT."),
    ] = None,
    list_: Annotated[bool, typer.Option("--list", help="List the scenarios.")] = False,
) -> None:
    """Write a virtual patient as a recording."""
    from estimators.catalogue import catalogue, find
    from estimators.spec import DEFAULT_POPULATION, SetupError

    try:
        specs = [find(estimator.partition(":")[0])] if estimator else list(catalogue().values())
    except SetupError as error:
        raise Refusal(str(error)) from None
    if list_:
        for spec in specs:
            for name, each in spec.scenarios.items():
                print(f"{spec.name:13} {name:24} {each.duration_s / 60:4.0f} min  {each.summary}")
        return
    if not estimator:
        raise Refusal(f"give --estimator, one of: {', '.join(catalogue())}; or see --list")
    (spec,) = specs
    chosen = spec.scenarios.get(scenario or next(iter(spec.scenarios), ""))
    if chosen is None:
        names = ", ".join(spec.scenarios) or "none"
        raise Refusal(f"{spec.name} has no scenario {scenario!r}; it has: {names}")
    duration_s = _seconds(duration) if duration else chosen.duration_s
    flags = ["--estimator", estimator]
    if chosen.population != DEFAULT_POPULATION:
        flags += ["--population", chosen.population]

    if patients is not None:
        if output is None or truth is not None:
            raise Refusal("--patients needs -o FOLDER, and puts the true values there itself")
        _write_cohort(output, spec, chosen, range(seed, seed + patients), duration_s)
        say(f"To fit a population: {shlex.join(['bedside', 'fit', str(output), *flags])}")
        return
    keep_apart(output, truth)
    case = chosen.simulate(seed, duration_s)
    with writing(output) as file:
        if truth:
            _write_truth(truth, case, spec)
        file.writelines(_recording(case.signals))
    for name, text in _described(case.covariates).items():
        flags += [COVARIATE_FLAGS[name], text] if text else []
    say(f"To run it: {shlex.join(['bedside', 'run', str(output or 'FILE'), *flags])}")


def _seconds(given: str) -> float:
    match = re.fullmatch(r"(\d+\.?\d*)\s*(|s|m|min|h|d)", given.strip().lower())
    if not match or not 1 <= (seconds := float(match[1]) * _SECONDS[match[2]]) <= _LONGEST_S:
        raise Refusal(f"--duration takes from 1 s to 31 d, as in 600, 90min or 24h, not {given!r}")
    return seconds


def _write_cohort(
    folder: Path, spec: Spec, scenario: Scenario, seeds: range, duration_s: float
) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if any(folder.iterdir()):
            raise Refusal(f"{folder} is not empty; a cohort needs a folder of its own")
    except OSError as error:
        raise Refusal(f"cannot make the folder {folder}: {error.strerror}") from None
    rows = [",".join(["case", *COVARIATE_FLAGS])]
    with progress("simulating") as show:
        for number, seed in enumerate(seeds, 1):
            case = scenario.simulate(seed, duration_s)
            signals = dict(case.signals)
            if "bleeding_rate" in case.truth:  # In a study, the blood that is drawn is measured.
                signals.setdefault("bleeding_rate", case.truth["bleeding_rate"])
            with writing(folder / f"case_{number:03}.csv") as file:
                file.writelines(_recording(signals))
            _write_truth(folder / f"truth_{number:03}.csv", case, spec)
            rows.append(",".join([str(number), *_described(case.covariates).values()]))
            show(number / len(seeds))
    with writing(folder / "patients.csv") as file:
        file.write("".join(f"{row}\n" for row in rows).encode())


def _described(covariates: Covariates) -> dict[str, str]:
    return {
        name: "" if value is None else value if isinstance(value, str) else f"{value:.6g}"
        for name, value in asdict(covariates).items()
    }


def _write_truth(path: Path, case: Case, spec: Spec) -> None:
    with writing(path) as file:
        file.writelines(_wide(case.truth, {name: each.unit for name, each in spec.values.items()}))


def _recording(signals: Mapping[str, Series]) -> Iterator[bytes]:
    from device_adapters.signals import SIGNALS

    return _wide(signals, {name: signal.unit for name, signal in SIGNALS.items()})


def _wide(series: Mapping[str, Series], units: Mapping[str, str]) -> Iterator[bytes]:
    """A column for each series, and a row for each time at which any has a value."""
    import numpy as np

    labels = (f"{name} [{units[name]}]" if units.get(name) else name for name in series)
    yield f"{','.join(['time [s]', *labels])}\n".encode()
    own_times = [np.round(each.times_s, 6) for each in series.values()]
    times = np.unique(np.concatenate([np.empty(0), *own_times]))
    table = np.full((len(times), len(series)), np.nan)
    for column, (own, each) in enumerate(zip(own_times, series.values(), strict=True)):
        table[np.searchsorted(times, own), column] = each.values
    for time_s, row in zip(times, table, strict=True):
        cells = ",".join(f"{value:.7g}" if value == value else "" for value in row.tolist())
        yield f"{time_s:.14g},{cells}\n".encode()
