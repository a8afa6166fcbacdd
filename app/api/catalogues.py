"""Routes that say what can be sent and what can be estimated, and the uploaded populations."""

from dataclasses import asdict
from typing import Annotated, Any

import orjson
from fastapi import APIRouter, Body, Request, Response

from app.api.context import audit, context, json_response
from app.api.patients import NewId
from app.pipeline.flags import FLAGS
from app.problems import Problem
from device_adapters.signals import SIGNALS
from estimators.catalogue import catalogue, find
from estimators.population.prior import Population, PopulationError
from estimators.spec import DEFAULT_POPULATION, SetupError, Spec

router = APIRouter(tags=["catalogues"])


@router.get("/estimators")
async def list_estimators() -> Response:
    """Each estimator's inputs, options, values and units, with `flags` that any may carry."""
    return json_response({"estimators": [_entry(s) for s in catalogue().values()], "flags": FLAGS})


@router.get("/signals")
async def list_signals() -> Response:
    """Measurements outside `low` to `high` are stored, flagged and kept from the filters."""
    return json_response({"signals": list(SIGNALS.values())})


@router.get("/populations")
async def list_populations(request: Request) -> Response:
    built_in = [
        {"name": name, "estimator": spec.name, "built_in": True}
        for spec in catalogue().values()
        for name in spec.populations
    ]
    uploaded = [
        {"name": name, "estimator": document["estimator"], "built_in": False}
        for name, document in (await context(request).store.populations.all()).items()
    ]
    return json_response({"populations": built_in + uploaded})


@router.get("/populations/{id}")
async def get_population(request: Request, id: NewId) -> Response:
    """An uploaded population's file."""
    document = await context(request).store.populations.get(id)
    if document is None:
        raise Problem(404, f"no population has been uploaded as {id!r}")
    return json_response(document)


@router.put("/populations/{id}")
async def upload_population(
    request: Request, id: NewId, document: Annotated[dict[str, Any], Body()]
) -> Response:
    """Store a file from `bedside fit` under a name that admissions can then give."""
    try:
        population = Population.from_json(document)
        spec = find(population.estimator)
        spec.population(population)
        stored = orjson.Fragment(orjson.dumps(population.to_json()))
    except (PopulationError, SetupError, orjson.JSONEncodeError) as error:
        raise Problem(422, str(error)) from None
    if id in (DEFAULT_POPULATION, *spec.populations):
        raise Problem(409, f"{id!r} is a built-in population of {spec.name}; choose another name")
    await context(request).store.populations.put(id, stored)
    await audit(request, "upload_population", None, name=id)
    return json_response({"name": id, "estimator": spec.name, "built_in": False})


def _entry(spec: Spec) -> dict[str, Any]:
    inputs = spec.inputs
    return {
        "name": spec.name,
        "summary": spec.summary,
        "filters": spec.filters,
        "step_s": spec.step_s,
        "covariates": spec.covariates,
        "inputs": {"observed": inputs.observed, "readings": inputs.readings, "rates": inputs.rates},
        "options": {
            name: {"default": option.default, "help": option.help}
            | ({"choices": option.choices} if option.choices else {})
            | (
                {}
                if isinstance(option.default, bool | str)
                else {"low": option.low, "high": option.high}
            )
            for name, option in spec.all_options.items()
        },
        "populations": list(spec.populations) or [DEFAULT_POPULATION],
        "values": {name: asdict(value) for name, value in spec.values.items()},
        "assumes": spec.assumes,
        "cannot_see": spec.cannot_see,
        "flags": dict(spec.flags),
    }
