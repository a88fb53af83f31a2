"""Which of a model's inputs are concentrations in the feed. The equations say so, and the file need not."""

from observers import Model

_ANY = 0.37  # in place of zero, at which a term could vanish


def dissolved_inputs(model: Model) -> set[str]:
    """Those that change the derivatives while something flows in, and not otherwise."""
    derivatives = model.compile().derivatives
    state = [each.value.mid or _ANY for each in model.states.values()]
    parameters = [each.value.mid for each in model.parameters.values()]

    def acts(name: str, flow: float) -> bool:
        by_role = {"volume": 1.0, "dilution": flow, "feed_flow": flow}
        usual = {
            n: by_role[each.role] if each.role else each.value.mid or _ANY for n, each in model.inputs.items()
        }
        before, after = (
            derivatives(state, list(u.values()), parameters)
            for u in (usual, usual | {name: 0.7 * usual[name]})
        )
        return bool(before != after)

    return {
        name
        for name, each in model.inputs.items()
        if not each.role and acts(name, 1.0) and not acts(name, 0.0)
    }
