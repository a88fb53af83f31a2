"""Models written in a few words."""

from observers.model.schema import build_model


def model_of(derivatives, initial=None, parameters=None, inputs=None, outputs=None, rates=None):
    """States start in [0.5, 2] unless `initial` says otherwise. The input D is the dilution rate."""
    document = {
        "time_unit": "h",
        "states": {name: (initial or {}).get(name, [0.5, 2]) for name in derivatives},
        "parameters": parameters or {},
        "inputs": {"D": {"role": "dilution"}, **(inputs or {})},
        "rates": rates or {},
        "derivatives": derivatives,
        "outputs": outputs or {},
    }
    return build_model(document, "mine", "")
