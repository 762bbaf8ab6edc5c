"""An FMU's modelDescription.xml."""

from typing import Any
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from fastrom._online.reduced_model import ReducedModel
from fastrom._support.errors import InputError

from .description import time_span

CAPABILITIES = (
    "canHandleVariableCommunicationStepSize",
    "canNotUseMemoryManagementFunctions",
    "canGetAndSetFMUstate",
    "canSerializeFMUstate",
)


def model_description(
    rom: ReducedModel,
    model: dict[str, Any],
    probes: Any,
    name: str,
    short: str,
    guid: str,
    source: str,
) -> bytes:
    root = Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=name,
        guid=guid,
        generationTool="fastrom",
        numberOfEventIndicators="0",
    )
    kind = SubElement(
        root, "CoSimulation", dict.fromkeys(CAPABILITIES, "true"), modelIdentifier=short
    )
    SubElement(SubElement(kind, "SourceFiles"), "File", name=source)
    categories = SubElement(root, "LogCategories")
    for category in "logStatusWarning", "logStatusError":
        SubElement(categories, "Category", name=category)
    span = time_span(rom)
    first, last = (repr(float(time)) for time in ((0.0, model["dt"]) if span is None else span))
    SubElement(
        root, "DefaultExperiment", startTime=first, stopTime=last, stepSize=repr(model["dt"])
    )
    variables, coverage = SubElement(root, "ModelVariables"), rom.manifold.coverage
    assert coverage is not None
    names = rom.model.names

    def add(name: str, causality: str, description: str, **real: Any) -> None:
        if any(each.get("name") == name for each in variables):
            raise InputError(f"the FMU would have two variables named {name!r}; rename yours")
        entry = SubElement(
            variables,
            "ScalarVariable",
            name=name,
            valueReference=str(len(variables)),
            causality=causality,
            description=description,
        )
        entry.set("variability", "fixed" if causality == "parameter" else "continuous")
        SubElement(entry, "Real", {key: repr(float(value)) for key, value in real.items()})

    for i, (low, high) in enumerate(np.asarray(coverage.parameter_box).T):
        add(
            names.parameters[i] if names.parameters else f"mu_{i}",
            "parameter",
            f"trained from {low:g} to {high:g}",
            start=model["default_mu"][i],
            min=low,
            max=high,
        )
    for i, start in enumerate(model["default_inputs"]):
        box = coverage.input_box
        add(
            names.inputs[i] if names.inputs else f"u_{i}",
            "input",
            "input" if box is None else f"trained from {box[0, i]:g} to {box[1, i]:g}",
            start=start,
        )
    first_output, layout = len(variables) + 1, rom.layout
    descriptions = names.of_outputs(model["outputs"]["function"]["n_outputs"])
    own = names.outputs
    rows = np.empty(0, dtype=int) if probes is None else layout.select(probes, "probes")
    for row, quantity in zip(rows, layout.quantity_of(rows), strict=True):
        descriptions.append(
            f"unknown {row}" + (f", of {layout.names[quantity]}" if layout.fields else "")
        )
    for i, description in enumerate(descriptions):
        add(own[i] if i < len(own) else f"y_{i}", "output", description)
    add("error_estimate", "local", "of the relative error so far, or -1 if there is none")
    structure = SubElement(root, "ModelStructure")
    outputs, initial = SubElement(structure, "Outputs"), SubElement(structure, "InitialUnknowns")
    for index in range(first_output, len(variables)):
        SubElement(outputs, "Unknown", index=str(index), dependencies="")
        SubElement(initial, "Unknown", index=str(index))
    indent(root)
    return tostring(root, "UTF-8", xml_declaration=True)
