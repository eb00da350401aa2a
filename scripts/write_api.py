"""Write docs/api.md from the signatures and docstrings. A test checks that it is current."""

import inspect
import re
import textwrap
from pathlib import Path

import jaxceis as jc

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
SECTIONS = {
    "Verbs": "estimate fragility risk inverse simplifications "
    "log_probability sensitivity "
    "sobol_indices design save load",
    "Problems": "FirstPassage LimitState series parallel BlackBox Lifetime ductile brittle "
    "Updated Measurement Inequality",
    "Inputs": "Inputs Marginal Normal LogNormal Gumbel Weibull Gamma Exponential Uniform "
    "Beta TruncatedNormal CensoredNormal Discrete Bernoulli Poisson RandomField",
    "Systems": "Structure StateSpace FrequencyResponse ReducedModel shear_building modal_damping "
    "rayleigh_damping",
    "Nonlinear systems": "Nonlinear Cubic ViscousDamper ElastoPlastic BoucWen Element",
    "Loads": "WhiteNoise KanaiTajimi CloughPenzien FilteredNoise Spectrum Wind Waves "
    "ResponseSpectrum",
    "Methods": "Auto MonteCarlo CrossEntropy Gaussian GaussianMixture VonMisesFisherNakagami "
    "ShiftedNormal fit QuantileCrossEntropy SequentialImportanceSampling SubsetSimulation "
    "Surrogate FORM SORM LineSampling",
    "Results": "Result Status Curve Risk Inverse "
    "WeightedSamples Sensitivities Derivative "
    "SobolIndices SobolIndex Design Level",
    "Kernels": "impulse_response response response_std crossing_rate rice_approximation "
    "conditional_probability failing_history",
    "Errors": "ModelError CheckpointError ReliabilityWarning",
}
# Other attributes of these classes are the library's own.
MEMBERS = {
    "Inputs": "dimension labels from_normal",
    "Marginal": "from_normal log_survival",
    "LogNormal": "from_log",
    "Gumbel": "from_loc_scale",
    "Weibull": "from_shape_scale",
    "Gamma": "from_shape_scale",
    "Exponential": "from_rate",
    "Beta": "from_shapes",
    "Structure": "frequencies static_response",
    "ResponseSpectrum": "eurocode8 asce7 scaled acceleration fit",
    "Element": "force state_rate admissible",
    "FirstPassage": "noise_shape",
    "Model": "dof ground_load frequencies",
    "Result": "beta evidence interval",
    "SobolIndices": "first total",
    "Curve": "hazard",
    "WeightedSamples": "mean std",
}
_RETURNED = SECTIONS["Results"].split() + SECTIONS["Errors"].split() + ["Marginal", "Model"]


def _call(name, value):
    if isinstance(value, property) or name in _RETURNED:
        return name
    signature = inspect.signature(value.__init__ if inspect.isclass(value) else value)
    parameters = [
        p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
    ]
    text = str(inspect.Signature(parameters)).replace("Gaussian(components=1)", "Gaussian()")
    return name + text


def _entry(name, value):
    text = re.sub(r"^Args:\n((?:    .*\n)+)", _arguments, inspect.getdoc(value) + "\n", flags=re.M)
    lines = [f"### `{_call(name, value)}`", "", text.rstrip(), ""]
    for member in MEMBERS.get(name, "").split():
        attribute = getattr(value, member)
        lines.append(
            f"- `{_call(member, attribute)}`: {' '.join(inspect.getdoc(attribute).split())}"
        )
    return "\n".join(lines).rstrip()


def _arguments(match):
    return re.sub(r"^(\w+):", r"- `\1`:", textwrap.dedent(match[1]), flags=re.M)


def page():
    parts = [
        "# API reference",
        "Everything here is kept in later releases. "
        "[Reading a result](results.md) lists the fields of `Result`.",
    ]
    for title, names in SECTIONS.items():
        parts += [f"## {title}", *(_entry(name, getattr(jc, name)) for name in names.split())]
    for module in (jc.fe, jc.plot, jc.examples):
        parts += [f"## `{module.__name__}`", module.__doc__]
        parts += [_entry(name, getattr(module, name)) for name in module.__all__]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())
