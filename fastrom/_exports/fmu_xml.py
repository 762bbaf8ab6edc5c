"""An FMU's modelDescription.xml.

The variables are in the order that c/fmi2_wrapper.c counts them: the parameters, the inputs, the
outputs with the probes, and last the error estimate.
"""

from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from fastrom._online.reduced_model import ReducedModel
from fastrom._support.errors import InputError

from .description import n_outputs, probe_rows
from .initialisers import Struct
from .ranges import parameter_box, time_span

CAPABILITIES = (
    "canHandleVariableCommunicationStepSize",
    "canNotUseMemoryManagementFunctions",
    "canGetAndSetFMUstate",
    "canSerializeFMUstate",
)
LOG_CATEGORIES = ("logStatusWarning", "logStatusError")


class Identity(NamedTuple):
    """The names by which a host knows an FMU, and finds its code."""

    name: str  # as the user gave it
    identifier: str  # of its libraries, and the prefix of its C functions
    guid: str
    main_source: str  # the one file to compile


class _Variable(NamedTuple):
    """A real variable of the FMU."""

    name: str
    causality: str
    description: str
    values: dict[str, float]  # any of "start", "min" and "max"


def model_description(rom: ReducedModel, model: Struct, probes: Any, identity: Identity) -> bytes:
    """The XML file for a reduced model, which `describe` has turned into `model`."""
    root = Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=identity.name,
        guid=identity.guid,
        generationTool="fastrom",
        numberOfEventIndicators="0",
    )
    capabilities = dict.fromkeys(CAPABILITIES, "true")
    interface = SubElement(root, "CoSimulation", capabilities, modelIdentifier=identity.identifier)
    SubElement(SubElement(interface, "SourceFiles"), "File", name=identity.main_source)
    categories = SubElement(root, "LogCategories")
    for category in LOG_CATEGORIES:
        SubElement(categories, "Category", name=category)
    _add_experiment(root, time_span(rom), model["dt"])

    estimate = "of the relative error so far, or -1 if there is none"
    variables = [
        *_parameters(rom, model),
        *_inputs(rom, model),
        *_outputs(rom, model, probes),
        _Variable("error_estimate", "local", estimate, values={}),
    ]
    _add_variables(root, variables)
    _add_structure(root, variables)
    indent(root)
    return tostring(root, "UTF-8", xml_declaration=True)


def _parameters(rom: ReducedModel, model: Struct) -> list[_Variable]:
    """The parameters, with their trained ranges as their limits."""
    names = rom.model.names.parameters
    variables = []
    for i, (low, high) in enumerate(parameter_box(rom).T):
        name = names[i] if names else f"mu_{i}"
        values = {"start": model["default_mu"][i], "min": low, "max": high}
        variables.append(_Variable(name, "parameter", f"trained from {low:g} to {high:g}", values))
    return variables


def _inputs(rom: ReducedModel, model: Struct) -> list[_Variable]:
    """The inputs, whose trained ranges are only in their descriptions."""
    assert rom.manifold.coverage is not None
    box = rom.manifold.coverage.input_box
    names = rom.model.names.inputs
    variables = []
    for i, start in enumerate(model["default_inputs"]):
        name = names[i] if names else f"u_{i}"
        description = "input" if box is None else f"trained from {box[0, i]:g} to {box[1, i]:g}"
        variables.append(_Variable(name, "input", description, values={"start": start}))
    return variables


def _outputs(rom: ReducedModel, model: Struct, probes: Any) -> list[_Variable]:
    """The model's own outputs, and then the probes."""
    layout = rom.layout
    descriptions = rom.model.names.of_outputs(n_outputs(model))
    rows = probe_rows(rom, probes)
    for row, quantity in zip(rows, layout.quantity_of(rows), strict=True):
        if layout.fields:
            descriptions.append(f"unknown {row}, of {layout.names[quantity]}")
        else:
            descriptions.append(f"unknown {row}")
    names = rom.model.names.outputs
    return [
        _Variable(names[i] if i < len(names) else f"y_{i}", "output", description, values={})
        for i, description in enumerate(descriptions)
    ]


def _add_experiment(root: Element, span: np.ndarray | None, dt: float) -> None:
    """Add the times that a host offers by default. Without a span, they are one step."""
    start, stop = (0.0, dt) if span is None else span
    SubElement(
        root,
        "DefaultExperiment",
        startTime=repr(float(start)),
        stopTime=repr(float(stop)),
        stepSize=repr(dt),
    )


def _add_variables(root: Element, variables: list[_Variable]) -> None:
    """Add the list of variables, whose value references count from 0."""
    parent = SubElement(root, "ModelVariables")
    taken = set()
    for reference, variable in enumerate(variables):
        if variable.name in taken:
            raise InputError(
                f"the FMU would have two variables named {variable.name!r}; rename yours"
            )
        taken.add(variable.name)
        element = SubElement(
            parent,
            "ScalarVariable",
            name=variable.name,
            valueReference=str(reference),
            causality=variable.causality,
            description=variable.description,
            variability="fixed" if variable.causality == "parameter" else "continuous",
        )
        values = {key: repr(float(value)) for key, value in variable.values.items()}
        SubElement(element, "Real", values)


def _add_structure(root: Element, variables: list[_Variable]) -> None:
    """Add the list of outputs, whose indices count from 1. None depends directly on an input."""
    structure = SubElement(root, "ModelStructure")
    outputs = SubElement(structure, "Outputs")
    initial_unknowns = SubElement(structure, "InitialUnknowns")
    for index, variable in enumerate(variables, start=1):
        if variable.causality == "output":
            SubElement(outputs, "Unknown", index=str(index), dependencies="")
            SubElement(initial_unknowns, "Unknown", index=str(index))
